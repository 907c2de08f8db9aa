# frozen_string_literal: true

# Run with `ruby` and a number, it enqueues so many jobs of 4 kB through REDIS_URL. Under `sidekiq -r` it runs them.

require 'sidekiq'

# A job that counts how often it has run.
class Counted
  include Sidekiq::Worker

  def perform(number, _payload)
    Sidekiq.redis { |redis| redis.hincrby('runs', number, 1) }
  end
end

if Sidekiq.server?
  Sidekiq.logger.level = Logger::WARN
else
  (0...Integer(ARGV[0])).each_slice(100) do |numbers|
    Sidekiq::Client.push_bulk('class' => Counted, 'args' => numbers.map { |number| [number, 'x' * 4000] })
  end
end
