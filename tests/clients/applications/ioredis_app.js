// Counts through the Sentinels whose ports are in argv. For each line of input, it prints the count and the primary's port.

import console from "node:console";
import { argv, env, stdin } from "node:process";
import { createInterface } from "node:readline";
import Redis from "ioredis";

const sentinels = argv.slice(2).map((port) => ({ host: "127.0.0.1", port: Number(port) }));
const client = new Redis({ sentinels, name: "main", password: env.PASSWORD, maxRetriesPerRequest: null });
client.on("error", (error) => console.error(error.message));

for await (const key of createInterface({ input: stdin })) {
  console.log(await client.incr(key), client.stream.remotePort);
}
client.disconnect();
