# twemproxy over three Larders: nutcracker --conf-file twemproxy.yml --stats-addr 127.0.0.1
#
# The node names (one, two, three) decide where a key goes, so an address may change without moving keys. Both pools
# have the same hash and names, so a key is on the same node in either protocol.
#
# A node that is down is not ejected: its keys would be written elsewhere, and its own copies be stale on its return.

redis:
  listen: 127.0.0.1:22121
  redis: true
  hash: murmur
  hash_tag: "{}"
  distribution: ketama
  auto_eject_hosts: false
  timeout: 5000
  servers:
    - 127.0.0.1:6381:1 one
    - 127.0.0.1:6382:1 two
    - 127.0.0.1:6383:1 three

memcached:
  listen: 127.0.0.1:22122
  hash: murmur
  hash_tag: "{}"
  distribution: ketama
  auto_eject_hosts: false
  timeout: 5000
  servers:
    - 127.0.0.1:11221:1 one
    - 127.0.0.1:11222:1 two
    - 127.0.0.1:11223:1 three
