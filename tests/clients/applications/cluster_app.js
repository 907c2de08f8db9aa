// Writes through ioredis's Cluster, which is told only of the port in argv, and prints what a replica then reads.

import console from "node:console";
import { argv } from "node:process";
import { Cluster } from "ioredis";

const cluster = new Cluster([{ host: "127.0.0.1", port: Number(argv[2]) }], { scaleReads: "slave" });
await cluster.multi().set("{a}1", "one").set("{a}2", "two").exec();
while (!(await cluster.exists("{a}2")));
console.log(...(await cluster.mget("{a}1", "{a}2")));
await cluster.quit();
