# frozen_string_literal: true

# Uses the memcached server in argv through Dalli, and prints what it gets back as JSON.

require 'dalli'
require 'json'

cache = Dalli::Client.new(ARGV.fetch(0), namespace: 'app', socket_timeout: 60)
cache.set('user', { 'roles' => %w[admin] }, 1000)
cache.set('large', 'x' * 500_000)
cache.cas('user') { |user| user.merge('name' => 'Ann') }
cache.multi { 100.times { |n| cache.set("quiet:#{n}", n) } }

puts JSON.generate(
  user: cache.get('user'),
  large: cache.get('large').size,
  sum: cache.get_multi(Array.new(101) { |n| "quiet:#{n}" }).values.sum,
  added_again: cache.add('user', 1),
  counts: [cache.incr('visits', 1, 0, 10), cache.incr('visits', 5), cache.decr('visits', 100)],
  fetched: %w[first second].map { |text| cache.fetch('page') { text } },
  deleted: [cache.delete('page'), cache.get('page')]
)
