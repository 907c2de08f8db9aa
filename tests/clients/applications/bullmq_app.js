// Runs a plain, a delayed and a retried BullMQ job through the host and port in argv, and prints their results.

import console from "node:console";
import { argv } from "node:process";
import { Queue, QueueEvents, Worker } from "bullmq";

const connection = { host: argv[2], port: Number(argv[3]) };
const queue = new Queue("work", { connection });
const events = new QueueEvents("work", { connection, lastEventId: "0" });

async function work(job) {
  if (job.attemptsMade < job.data.failures) throw new Error("not yet");
  return `${job.name} ran on attempt ${job.attemptsMade + 1}`;
}

const worker = new Worker("work", work, { connection });
const jobs = await queue.addBulk([
  { name: "plain", data: { failures: 0 } },
  { name: "delayed", data: { failures: 0 }, opts: { delay: 300 } },
  { name: "retried", data: { failures: 1 }, opts: { attempts: 2, backoff: 100 } },
]);
for (const job of jobs) console.log(await job.waitUntilFinished(events));
await Promise.all([worker.close(), events.close(), queue.close()]);
