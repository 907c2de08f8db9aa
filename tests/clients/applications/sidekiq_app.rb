# frozen_string_literal: true

# Runs a plain, a delayed and a retried job through REDIS_URL, and prints their results. Start it with `sidekiq -r`.

# A job that fails the given number of times before it succeeds.
class Work
  include Sidekiq::Worker
  sidekiq_retry_in { 1 }

  def perform(name, failures)
    attempt = Sidekiq.redis { |redis| redis.incr("attempts:#{name}") }
    raise 'not yet' if attempt <= failures

    Sidekiq.redis { |redis| redis.rpush('results', "#{name} ran on attempt #{attempt}") }
  end
end

Sidekiq.configure_server do |config|
  config.options[:poll_interval_average] = 0.1
  config.on(:startup) do
    Work.perform_async('plain', 0)
    Work.perform_in(0.3, 'delayed', 0)
    Work.perform_async('retried', 1)
    Thread.new do
      3.times { Sidekiq.redis { |redis| puts redis.blpop('results').last } }
      Process.kill('TERM', Process.pid)
    end
  end
end
