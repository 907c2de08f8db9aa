// The status page: every second it fetches the history that the server keeps, and draws all of it again.

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 10_000;
/** Samples that are further apart than this are not joined. */
const MAX_GAP_MS = 5000;
/** How many colours the style sheet has. */
const COLORS = 6;

/** Makes a function that writes a number in the largest of `units` in which it is at least 1. */
function inUnits(step, units) {
  return (value) => {
    if (Number.isNaN(value)) return "–";
    const scaled = (power) => Number((value / step ** power).toPrecision(3));
    const power = Math.max(0, units.findLastIndex((_, power) => scaled(power) >= 1));
    return scaled(power) + units[power];
  };
}

const count = inUnits(1000, ["", "k", "M", "G"]);
const bytes = inUnits(1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const microseconds = inUnits(1000, [" µs", " ms", " s"]);
const atMost = (value) => (Number.isNaN(value) ? "–" : `≤ ${microseconds(value)}`);
const percent = (share) => (Number.isNaN(share) ? "–" : `${Number((100 * share).toFixed(1))}%`);
const shareOfSecond = (micros) => percent(micros / 1e6);

function age(elapsed) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => elapsed >= size) ?? [1, "s"];
  return `${Math.floor(Math.max(elapsed, 0) / size)} ${unit}`;
}

/** The server's samples, oldest first. A series has a name and a value for each sample, NaN where it is not known. */
class History {
  #series;

  constructor({ span_ms, ages_ms, series }) {
    this.span = span_ms;
    // Count ages from the newest sample, unless it is overdue, so that the charts do not jitter.
    const delay = ages_ms.at(-1) < MAX_GAP_MS ? ages_ms.at(-1) : 0;
    const first = ages_ms.findLastIndex((age) => age - delay > span_ms) + 1;
    this.ages = ages_ms.slice(first).map((age) => age - delay);
    this.#series = series.map((each) => ({ ...each, values: each.values.slice(first).map((value) => value ?? NaN) }));
  }

  group(group) {
    return this.#series.filter((each) => each.group === group);
  }

  values(group, name) {
    return this.group(group).find((each) => each.name === name)?.values ?? this.ages.map(() => NaN);
  }

  sum(series) {
    return this.ages.map((_, at) => series.reduce((sum, { values }) => sum + values[at], 0));
  }
}

// A card shows a `group` of series, or those that `derive` makes. Its headline and peak are of the quantity in its
// title: the sum of the series if they are `stacked`, and otherwise the first. A chart reaches up to its `top`, or to
// its `limit` if that `isDrawn`, or else to the peak. A card is hidden while the group that it `needs` is absent.
const CARDS = [
  { title: "Requests per second", group: "requests", format: count },
  { title: "Reads per second", group: "reads", format: count, stacked: true },
  {
    title: "Hit ratio",
    format: percent,
    top: 1,
    derive(history) {
      const [hits, reads] = [history.values("reads", "hits"), history.sum(history.group("reads"))];
      return [{ name: "reads that found their key", values: hits.map((hits, at) => hits / reads[at]) }];
    },
  },
  { title: "Command time, 99th percentile", group: "latency_us", format: atMost },
  { title: "Memory", group: "memory", format: bytes, stacked: true, limit: { name: "memory", isDrawn: true } },
  { title: "Keys", group: "keys", format: count },
  { title: "Keys dropped per second", group: "dropped", format: count, stacked: true },
  {
    title: "Connections",
    group: "connections",
    format: count,
    stacked: true,
    limit: { name: "connections" },
    hidesUnused: true,
  },
  { title: "Traffic per second", group: "traffic", format: bytes, stacked: true },
  { title: "Processor, as a share of one core", group: "processor_us", format: shareOfSecond, stacked: true },
  { title: "Disk", group: "disk", needs: "disk", format: bytes, stacked: true },
  { title: "Reads from disk per second", group: "disk_reads", needs: "disk", format: count },
  { title: "Replicas' lag", group: "lag", needs: "lag", format: bytes },
];

function highest(values) {
  const known = values.filter(Number.isFinite);
  return known.length ? Math.max(...known) : NaN;
}

/** Draws values against time, in a box of 100 by 100. */
class Plot {
  constructor(history, top) {
    Object.assign(this, { history, top });
  }

  /** The first series is in front. */
  lines(series) {
    return series.map(({ values, color }) => this.#line(values, { "data-color": color })).reverse();
  }

  /** The first series is at the bottom, and a line follows the sum of them all. */
  stack(series) {
    const level = (count) => this.history.sum(series.slice(0, count));
    const areas = series.map(({ color }, at) => this.#area(level(at), level(at + 1), { class: "area", "data-color": color }));
    return [...areas, this.#line(level(series.length), { class: "total" })];
  }

  /** A limit is drawn across the whole chart, even where there are no samples yet. */
  limit(values) {
    const path = this.#line(values, { class: "limit" });
    path.setAttribute("d", path.getAttribute("d").replace(/^M[^,]*/, "M0"));
    return path;
  }

  #line(values, attributes) {
    // The first point comes twice, so that a lone sample shows as a dot.
    return this.#path(values, attributes, (run) => [run[0], ...run].map((at) => this.#point(values, at)));
  }

  #area(lower, upper, attributes) {
    return this.#path(upper, attributes, (run) => [
      ...run.map((at) => this.#point(upper, at)),
      ...run.toReversed().map((at) => this.#point(lower, at)),
    ]);
  }

  #point(values, at) {
    const shares = [this.history.ages[at] / this.history.span, values[at] / this.top];
    return shares.map((share) => (100 - 100 * share).toFixed(2)).join(",");
  }

  /** Makes a path with a gap wherever the value is unknown. `outline` gives the points for each run between gaps. */
  #path(values, attributes, outline) {
    const [runs, { ages }] = [[], this.history];
    values.forEach((value, at) => {
      if (!Number.isFinite(value)) return;
      if (Number.isFinite(values[at - 1]) && ages[at - 1] - ages[at] <= MAX_GAP_MS) runs.at(-1).push(at);
      else runs.push([at]);
    });
    const path = document.createElementNS("http://www.w3.org/2000/svg", "path");
    const d = runs.map((run) => `M${outline(run).join("L")}`).join("");
    Object.entries({ ...attributes, d }).forEach(([name, value]) => path.setAttribute(name, value));
    return path;
  }
}

class Card {
  constructor(definition) {
    Object.assign(this, definition);
    this.element = document.querySelector("#chart").content.firstElementChild.cloneNode(true);
    this.#write("h2", this.title);
    this.element.querySelector("svg").ariaLabel = this.title;
    document.querySelector("main").append(this.element);
  }

  update(history) {
    this.element.hidden = this.needs !== undefined && history.group(this.needs).length === 0;
    const all = this.derive?.(history) ?? history.group(this.group);
    const used = all.filter(({ values }) => !this.hidesUnused || highest(values) > 0);
    const series = used.map((each, at) => ({ ...each, color: at % COLORS }));
    const total = all.length ? history.sum(this.stacked ? all : all.slice(0, 1)) : [];
    const peak = highest(total);
    const limit = this.limit && history.values("limits", this.limit.name);
    const drawnLimit = this.limit?.isDrawn ? limit : [];
    const top = this.top ?? highest([total, drawnLimit, ...series.map(({ values }) => values)].flat());
    const latest = (values) => this.format(values.at(-1) ?? NaN);

    this.#write(".headline", latest(total) + (limit ? ` of ${latest(limit)}` : ""));
    this.#write(".peak", Number.isNaN(peak) ? "" : `peak ${this.format(peak)}`);
    // If the chart's top is its peak, the peak's label shows the scale too.
    const scale = top > 0 && top !== peak ? this.format(top) : "";
    this.#write(".top", top === drawnLimit.at(-1) ? `limit ${this.format(top)}` : scale);
    this.#write(".start", `${age(history.span / 1000)} ago`);
    const plot = new Plot(history, top || 1);
    const paths = this.stacked ? plot.stack(series) : plot.lines(series);
    this.element.querySelector("svg").replaceChildren(...paths, ...(drawnLimit.length ? [plot.limit(drawnLimit)] : []));
    const entries = series.map(({ name, values, color }) => {
      const entry = Object.assign(document.createElement("li"), { textContent: `${name} ${latest(values)}` });
      entry.dataset.color = color;
      return entry;
    });
    this.element.querySelector("ul").replaceChildren(...entries);
  }

  #write(selector, text) {
    this.element.querySelector(selector).textContent = text;
  }
}

/** The cells of a link's row: the other end, the link's state, and the details. */
function primaryCells({ address, is_up, is_syncing, has_failed, silent_seconds, sync_bytes, sync_keys, sync_total_keys }) {
  const name = `primary ${address}`;
  if (is_up) return [name, "up", `last heard ${age(silent_seconds)} ago`];
  if (!is_syncing) return [name, "down", has_failed ? "the log says why" : "connecting"];
  const ofAll = sync_total_keys === null ? "" : ` of ${count(sync_total_keys)}`;
  return [name, "syncing", `${bytes(sync_bytes)} received, ${count(sync_keys)}${ofAll} keys loaded`];
}

function replicaCells({ address, is_online, share_sent, lag_bytes, lag_seconds }) {
  const name = `replica ${address}`;
  if (!is_online) return [name, "syncing", `${percent(share_sent)} sent`];
  return [name, "up", `${bytes(lag_bytes)} behind, last heard ${age(lag_seconds)} ago`];
}

function showReplication(replication) {
  const section = document.querySelector("#replication");
  section.hidden = !replication;
  if (!replication) return;
  const { primary, replicas, offset, backlog_bytes, full_syncs, resumed_syncs } = replication;
  section.querySelector(".headline").textContent = primary ? "Replica" : "Primary";
  section.querySelector(".summary").textContent =
    `offset ${offset}, backlog ${bytes(backlog_bytes)}, syncs served: ${full_syncs} full and ${resumed_syncs} partial`;
  const rows = [...(primary ? [primaryCells(primary)] : []), ...replicas.map(replicaCells)].map((cells) => {
    const row = document.createElement("tr");
    row.dataset.link = cells[1];
    cells.forEach((text) => (row.insertCell().textContent = text));
    return row;
  });
  section.querySelector("table").replaceChildren(...rows);
}

function showState(state, about) {
  document.body.dataset.state = state;
  showReplication(null);
  document.querySelector("#state").textContent = state;
  document.querySelector("#about").textContent = about;
}

async function refresh(cards) {
  const response = await fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) return showState("refused", await response.text());
  const status = await response.json();
  if (!status.history) return showState(status.state, status.version);
  showState(status.state, `${status.version}, up ${age(status.uptime_seconds)}`);
  showReplication(status.replication);
  const history = new History(status.history);
  cards.forEach((card) => card.update(history));
}

const cards = CARDS.map((definition) => new Card(definition));
for (; ; await new Promise((resolve) => setTimeout(resolve, INTERVAL_MS))) {
  await refresh(cards).catch(() => showState("unreachable", "trying again"));
}
