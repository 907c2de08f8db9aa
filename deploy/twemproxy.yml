# twemproxy over three Larders: nutcracker --conf-file twemproxy.yml --stats-addr 127.0.0.1
#
# A key's node follows from the names (one, two, three), so an address may change without moving a key. Both pools have
# the same hash and names, so a key is on the same node in either protocol.
#
# A node that is down is not ejected. Its keys would be written elsewhere, and be stale when it came back.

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
