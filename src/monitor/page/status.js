// The status page: reads /metrics every second and charts the last few minutes of it.

const INTERVAL_MS = 1000;
const PATIENCE_MS = 10_000;
const SPAN_MINUTES = 2;
const SPAN_MS = SPAN_MINUTES * 60_000;

/** The samples of one moment. */
class Scrape {
  constructor(text) {
    this.time = performance.now();
    this.samples = [...text.matchAll(/^larder_(\w+)(?:\{(.*)\})? (\S+)$/gm)].map(([, name, labels = "", value]) => ({
      name,
      labels: Object.fromEntries([...labels.matchAll(/(\w+)="(.*?)"/g)].map((match) => match.slice(1))),
      value: Number(value),
    }));
  }

  all(name) {
    return this.samples.filter((sample) => sample.name === name);
  }

  /** The sum of a metric's samples that have these labels. */
  sum(name, labels = {}) {
    const matches = (sample) => Object.entries(labels).every(([label, value]) => sample.labels[label] === value);
    return this.all(name).filter(matches).reduce((sum, sample) => sum + sample.value, 0);
  }
}

/** What changed between two scrapes. What cannot be known, as after a restart, is NaN. */
class Change {
  constructor(before, after) {
    Object.assign(this, { before, after });
  }

  rate(name, labels) {
    if (!this.before) return NaN;
    const increase = this.after.sum(name, labels) - this.before.sum(name, labels);
    return increase < 0 ? NaN : (increase * 1000) / (this.after.time - this.before.time);
  }

  /** The bound of the first bucket that holds this share of the commands. */
  latency(share) {
    const name = "command_duration_seconds_bucket";
    const wanted = share * this.rate(name, { le: "+Inf" });
    const bounds = this.after.all(name).map((sample) => sample.labels.le);
    return wanted > 0 ? Number(bounds.find((le) => this.rate(name, { le }) >= wanted).replace("Inf", "Infinity")) : NaN;
  }
}

/** Makes a function that writes a number in the largest of `units` that it fills. */
function inUnits(step, units, smallest = 1) {
  return (value) => {
    if (Number.isNaN(value)) return "–";
    if (value === Infinity) return "off the scale";
    const power = Math.max(0, units.findLastIndex((_, power) => value >= smallest * step ** power));
    return Number((value / (smallest * step ** power)).toPrecision(3)) + units[power];
  };
}

const count = inUnits(1000, ["", "k", "M", "G"]);
const bytes = inUnits(1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const seconds = inUnits(1000, [" µs", " ms", " s"], 1e-6);
const percent = inUnits(1, ["%"], 0.01);

function age(elapsed) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => elapsed >= size) ?? [1, "s"];
  return `${Math.floor(Math.max(elapsed, 0) / size)} ${unit}`;
}

// `read` gives a chart's headline and the present value of each of its lines. `needs` names a metric that may be absent.
const CHARTS = [
  {
    title: "Requests per second",
    format: count,
    read: (_, change) => [
      count(change.rate("requests_total")),
      { all: change.rate("requests_total"), errors: change.rate("error_replies_total") },
    ],
  },
  {
    title: "Reads per second",
    format: count,
    read(_, change) {
      const [hits, misses] = [change.rate("hits_total"), change.rate("misses_total")];
      return [hits + misses > 0 ? `${percent(hits / (hits + misses))} hit` : "–", { hits, misses }];
    },
  },
  {
    title: "Time in a Redis command",
    format: seconds,
    read(_, change) {
      const [most, half] = [change.latency(0.99), change.latency(0.5)];
      return [most > 0 ? `99% within ${seconds(most)}` : "–", { "99% within": most, "half within": half }];
    },
  },
  {
    title: "Memory",
    format: bytes,
    read: (now) => [
      `${bytes(now.sum("memory_used_bytes"))} of ${bytes(now.sum("memory_limit_bytes"))}`,
      Object.fromEntries(now.all("memory_used_bytes").map((sample) => [sample.labels.part, sample.value])),
    ],
  },
  {
    title: "Keys",
    format: count,
    read: (now) => [count(now.sum("keys")), { all: now.sum("keys"), "with a deadline": now.sum("expiring_keys") }],
  },
  {
    title: "Keys dropped per second",
    format: count,
    read(_, change) {
      const [evicted, expired] = [change.rate("evictions_total"), change.rate("expirations_total")];
      return [count(evicted + expired), { evicted, expired }];
    },
  },
  {
    title: "Connections",
    format: count,
    read(now) {
      const [all, redis, memcached] = [{}, { protocol: "redis" }, { protocol: "memcached" }].map((labels) =>
        now.sum("connections", labels),
      );
      const lines = { Redis: redis, memcached, simple: all - redis - memcached };
      return [`${count(all)} of ${count(now.sum("connections_limit"))}`, lines];
    },
  },
  {
    title: "Traffic per second",
    format: bytes,
    read(_, change) {
      const [received, sent] = [change.rate("received_bytes_total"), change.rate("sent_bytes_total")];
      return [bytes(received + sent), { received, sent }];
    },
  },
  {
    title: "Processor, as a share of one core",
    format: percent,
    read(_, change) {
      const [program, kernel] = [change.rate("cpu_user_seconds_total"), change.rate("cpu_system_seconds_total")];
      return [percent(program + kernel), { program, kernel }];
    },
  },
  {
    title: "Disk",
    needs: "disk_used_bytes",
    format: bytes,
    read: (now) => [bytes(now.sum("disk_used_bytes")), { log: now.sum("disk_used_bytes"), live: now.sum("disk_live_bytes") }],
  },
  {
    title: "Reads from disk per second",
    needs: "disk_reads_total",
    format: count,
    read: (now, change) => [`${count(now.sum("cold_keys"))} keys only on disk`, { reads: change.rate("disk_reads_total") }],
  },
];

class Chart {
  history = [];

  constructor(definition) {
    Object.assign(this, definition);
    this.card = document.querySelector("#chart").content.firstElementChild.cloneNode(true);
    this.blankPath = this.card.querySelector("path");
    this.card.querySelector("h2").textContent = this.title;
    this.card.querySelector("svg").ariaLabel = this.title;
    this.card.querySelector(".span span").textContent = `${SPAN_MINUTES} min ago`;
    document.querySelector("main").append(this.card);
  }

  update(now, change) {
    this.card.hidden = this.needs !== undefined && now.all(this.needs).length === 0;
    const [headline, lines] = this.read(now, change);
    const kept = change.before ? this.history : this.history.concat({ time: now.time, lines: {} });
    this.history = [...kept.filter((point) => now.time - point.time <= SPAN_MS), { time: now.time, lines }];
    const top = Math.max(0, ...this.history.flatMap((point) => Object.values(point.lines)).filter(Number.isFinite));
    const names = Object.keys(lines);
    const legend = (name) => Object.assign(document.createElement("li"), { textContent: `${name} ${this.format(lines[name])}` });
    this.card.querySelector(".headline").textContent = headline;
    this.card.querySelector(".scale").textContent = `peak ${this.format(top)}`;
    this.card.querySelector("svg").replaceChildren(...names.map((name) => this.line(name, top || 1, now.time)));
    this.card.querySelector("ul").replaceChildren(...names.map(legend));
  }

  /** It has a gap wherever the value is not known. */
  line(name, top, end) {
    const steps = this.history.map(({ time, lines }, at) => {
      if (!Number.isFinite(lines[name])) return "";
      const verb = Number.isFinite(this.history[at - 1]?.lines[name]) ? "L" : "M";
      return `${verb}${100 - (100 * (end - time)) / SPAN_MS},${100 - (100 * lines[name]) / top}`;
    });
    const path = this.blankPath.cloneNode();
    path.setAttribute("d", steps.join(""));
    return path;
  }
}

function showState(state, about) {
  document.body.dataset.state = state;
  document.querySelector("#state").textContent = state;
  document.querySelector("#about").textContent = about;
}

/** Returns the scrape that the next one is to be compared with, if there is one. */
async function refresh(charts, before) {
  const response = await fetch("metrics", { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) return showState("refused", await response.text());
  const now = new Scrape(await response.text());
  const [version, start] = [now.all("build_info")[0].labels.version, now.sum("start_time_seconds")];
  if (!now.sum("ready")) return showState(start ? "stopping" : "recovering", version);
  showState("ready", `${version}, up ${age(Date.now() / 1000 - start)}`);
  charts.forEach((chart) => chart.update(now, new Change(before, now)));
  return now;
}

const charts = CHARTS.map((definition) => new Chart(definition));
for (let last; ; await new Promise((resolve) => setTimeout(resolve, INTERVAL_MS))) {
  last = await refresh(charts, last).catch(() => showState("unreachable", "trying again"));
}
