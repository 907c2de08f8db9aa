#!/bin/sh
# Makes fixtures.pem, the certificates and keys of tests.rs, with OpenSSL 3.0. The keys protect nothing.
set -eu
out=$(cd "$(dirname "$0")" && pwd)/fixtures.pem
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"

key() {
    name=$1
    shift
    openssl genpkey -quiet -out "$name.key" -algorithm "$@"
}

# certificate NAME KEY ISSUER EXTENSIONS [OPTION...]. With no extensions it is of version 1.
# The subject is NAME up to any "#", so that two certificates can share one.
certificate() {
    name=$1 key=$2 issuer=$3 extensions=$4
    shift 4
    cp "$key.key" "$name.signer"
    if [ "$issuer" = self ]; then
        set -- -key "$key.key" "$@"
    else
        set -- -CA "$issuer.crt" -CAkey "$issuer.signer" "$@"
    fi
    if [ -n "$extensions" ]; then
        echo "$extensions" | tr ' ' '\n' >extensions
        printf '%s\n' subjectKeyIdentifier=none authorityKeyIdentifier=none >>extensions
        set -- -extfile extensions "$@"
    fi
    openssl req -new -key "$key.key" -subj "/CN=${name%#*}" | openssl x509 -req -days 3650 -out "$name.crt" "$@"
}

for name in p256 root middle other; do key $name EC -pkeyopt ec_paramgen_curve:P-256; done
key p384 EC -pkeyopt ec_paramgen_curve:P-384
key p521 EC -pkeyopt ec_paramgen_curve:P-521
key k256 EC -pkeyopt ec_paramgen_curve:secp256k1
key ed25519 ED25519
key ed448 ED448
for bits in 1024 2048 4608; do key rsa$bits RSA -pkeyopt rsa_keygen_bits:$bits; done
key pss RSA-PSS
key pss-sha384 RSA-PSS -pkeyopt rsa_pss_keygen_md:sha384 -pkeyopt rsa_pss_keygen_mgf1_md:sha384 \
    -pkeyopt rsa_pss_keygen_saltlen:48

ca=basicConstraints=critical,CA:TRUE
leaf=basicConstraints=CA:FALSE
kinds="p256 p384 p521 ed25519 rsa2048 rsa4608 pss pss-sha384"

for kind in $kinds k256 ed448 rsa1024; do certificate "$kind" "$kind" self $ca; done
for kind in $kinds rsa1024; do certificate "by-$kind" middle "$kind" $ca; done
certificate pss-by-rsa2048 p256 rsa2048 $leaf -sigopt rsa_padding_mode:pss
certificate pss-by-rsa1024 p256 rsa1024 $leaf -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:32
for kind in $kinds; do certificate "under-$kind" p256 "by-$kind" $leaf; done

certificate root root self "$ca keyUsage=keyCertSign"
certificate root#impostor other self $ca
certificate root-v1 root self ""
certificate pinned p256 self $leaf
certificate pinned-sha512 p256 self $ca -sha512
certificate p256#impostor other self $ca
certificate limited root self "$ca nameConstraints=permitted;DNS:inside.test"
certificate middle middle root "$ca,pathlen:0"
certificate middle#brief middle root $ca -days 1
certificate middle#leaf middle root $leaf
certificate middle#v1 middle root ""
certificate middle#impostor other root#impostor $ca
certificate lower other middle $ca

# Each fault, in each of the three forms that a client's certificate can have.
for form in leaf ca v1; do
    case $form in leaf) base=$leaf ;; ca) base=$ca ;; v1) base= ;; esac
    certificate $form p256 root "$base"
    for hash in sha1 sha512; do certificate $form-$hash p256 root "$base" -$hash; done
    for issuer in root#impostor root-v1 middle pinned; do certificate "$form-by-${issuer#*#}" p256 $issuer "$base"; done
    certificate $form-outside p256 limited "${base:+$base subjectAltName=DNS:outside.test}"
    [ $form != v1 ] || continue
    certificate $form-for-servers p256 root "$base extendedKeyUsage=serverAuth"
    certificate $form-critical p256 root "$base 1.2.3.4=critical,ASN1:NULL"
done
certificate inside p256 limited "$leaf subjectAltName=DNS:a.inside.test"
certificate too-deep p256 lower $leaf

{
    echo "Made by fixtures.sh at $(date +%s)"
    for file in *.crt $(for kind in $kinds; do echo "$kind.key"; done); do
        echo "= $file"
        cat "$file"
    done
} >"$out"
