// Everything from the server becomes a text node. Nothing here parses markup.

import { Chart } from "./chart.js";

const $ = (id) => document.getElementById(id);
const LOCKED = "Unlock with a token to see this.";

function element(name, className, ...children) {
  const node = Object.assign(document.createElement(name), { className });
  node.append(...children.flat().filter((child) => child != null));
  return node;
}

const whole = new Intl.NumberFormat("en").format;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;

function scaled(value, step, units) {
  const power = Math.min(Math.floor(Math.log(Math.max(value, 1)) / Math.log(step)), units.length - 1);
  return `${Number((value / step ** power).toPrecision(3))} ${units[power]}`;
}
const bytes = (value) => scaled(value, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
const brief = (seconds) => (seconds ? scaled(seconds * 1e6, 1000, ["µs", "ms", "s"]) : "0");

function age(seconds) {
  if (seconds == null) return "–";
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

const badge = (text, colour) => element("span", `badge ${colour}`, text);
const fields = (pairs) => pairs.flatMap(([name, value]) => [element("span", "field", element("span", "", `${name}=`), value), " "]);

function say(id, text, colour = "") {
  $(id).replaceChildren(element("p", `empty ${colour}`, text));
}

// A narrow page has no room for a row of titles.
function labelled(cell, title) {
  cell.dataset.title = title;
  return cell;
}

// Each column is [title, class, what a row shows in it].
function table(id, rows, columns, whenEmpty, leftOut = 0) {
  // Drawing anew would drop what the reader has selected or tabbed to.
  const isSelected = !getSelection().isCollapsed && $(id).contains(getSelection().anchorNode);
  if (isSelected || $(id).querySelector(":focus-visible")) return;
  if (rows.length === 0) return say(id, whenEmpty);
  const head = element("tr", "", columns.map(([title, kind]) => element("th", kind === "number" ? kind : "", title)));
  const body = rows.map((row) => element("tr", "", columns.map(([title, kind, cell]) => labelled(element("td", kind, cell(row)), title))));
  const rest = leftOut > 0 ? [element("p", "empty", `and ${whole(leftOut)} more`)] : [];
  $(id).replaceChildren(element("table", "", element("thead", "", head), element("tbody", "", body)), ...rest);
}

let token = sessionStorage.getItem("token") ?? "";

async function ask(path) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`api/${path}`, { headers, signal: AbortSignal.timeout(10_000) });
  if (response.status === 401) setToken("", "That token is wrong, or has been replaced.");
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function setToken(text, reason = LOCKED) {
  token = encodeURIComponent(text.trim().replace(/^space:\/\/([^@]*)@.*/, "$1"));
  sessionStorage.setItem("token", token);
  $("unlock").hidden = Boolean(token);
  $("lock").hidden = !token;
  $("more").hidden = true;
  for (const control of $("search").elements) control.disabled = !token;
  for (const id of ["transactions", "waits", "dead", "entries"]) say(id, token ? "Loading…" : reason, reason === LOCKED ? "" : "red");
  if (token) Promise.allSettled([showActivity(), find(0)]);
}

const rates = new Chart($("rates"), [["written", "blue"], ["taken", "green"], ["read", "amber"]], compact, 10);
const latency = new Chart($("latency"), [["half within", "blue"], ["99% within", "amber"]], brief, 1e-4);
let before = null;

function quantile(counts, bounds, share) {
  let left = share * counts.reduce((sum, count) => sum + count, 0);
  if (left === 0) return null;
  const bucket = counts.findIndex((count) => (left -= count) <= 0);
  return bounds[bucket] ?? bounds[bucket - 1];
}

function addPoints(now) {
  const elapsed = now.uptime_seconds - before?.uptime_seconds;
  const time = performance.now() / 1000;
  if (elapsed > 0 && now.totals.calls >= before.totals.calls) {
    rates.add(time, ["written", "taken", "read"].map((name) => (now.totals[name] - before.totals[name]) / elapsed));
    const counts = now.latency.buckets.map(([, count], bucket) => count - before.latency.buckets[bucket][1]);
    latency.add(time, [0.5, 0.99].map((share) => quantile(counts, now.latency.buckets.map(([bound]) => bound), share)));
  }
  before = now;
}

let deadLetters = 0;

function showOverview(overview, types, typeCount) {
  $("about").textContent = `${overview.space} · version ${overview.version} · up for ${age(overview.uptime_seconds)}`;
  deadLetters = types.find((known) => known.type === "space.DeadLetter")?.entries ?? 0;
  const tiles = [
    ["Entries", whole(overview.entries), `${whole(typeCount)} ${typeCount === 1 ? "type" : "types"}`],
    ["Memory", bytes(overview.memory_bytes), `of ${bytes(overview.memory_limit_bytes)}`],
    ["Clients", whole(overview.clients), `${whole(overview.registrations)} listening`],
    ["Waiting calls", whole(overview.waiters), `of ${compact(overview.totals.calls)} so far`],
    ["Transactions", whole(overview.transactions), `${whole(overview.in_doubt)} in doubt`],
    ["Dead letters", whole(deadLetters), `${compact(overview.totals.dead_letters)} since the start`],
  ];
  $("tiles").replaceChildren(
    ...tiles.map(([name, figure, detail]) => element("div", "", element("dt", "", name), element("dd", "", figure, element("small", "", detail)))),
  );
  addPoints(overview);

  const browse = (name) => Object.assign(element("button", "link", name), { onclick: () => browseType(name) });
  table("types", types, [
    ["Type", "prose", (known) => browse(known.type)],
    ["Traits", "dim", (known) => known.tags.join(", ")],
    ["Entries", "number", (known) => whole(known.entries)],
    ["Ready", "number", (known) => whole(known.states.ready)],
    ["Delayed", "number", (known) => whole(known.states.delayed)],
    ["Running", "number", (known) => whole(known.states.running)],
    ["Dead", "number", (known) => whole(known.states.dead)],
    ["Longest ready", "number", (known) => age(known.states.oldest_ready_seconds)],
    ["Oldest", "number", (known) => age(known.oldest_seconds)],
  ], "Nothing has been written yet.", typeCount - types.length);
  const names = new Set(["*", ...types.flatMap((known) => [known.type, ...known.tags])]);
  const offered = new Set([...$("type").options].map((option) => option.value));
  names.forEach((name) => offered.has(name) || $("type").append(new Option(name === "*" ? "All types" : name, name)));
}

function showSchedules(schedules) {
  const next = (schedule) => `${new Date(schedule.next_seconds * 1000).toLocaleString("sv", { timeZone: "UTC" })} UTC `;
  table("schedules", schedules, [
    ["Name", "prose", (schedule) => schedule.name],
    ["Rule", "dim", (schedule) => (schedule.rule.startsWith("every") ? schedule.rule : `${schedule.rule} in ${schedule.time_zone}`)],
    ["Next", "", (schedule) => [next(schedule), schedule.is_due ? badge("overdue", "red") : null]],
  ], "No schedule has been set up.");
}

async function showActivity() {
  const { waits, transactions, dead_letters } = await ask("activity");
  if (!token) return;
  const holders = (ids) => ids.map((id) => element("div", "id red", id));
  const locks = (open) => [
    ...open.some_locks.map((lock) => `${lock.lock} ${lock.type} #${lock.entry}`),
    ...(open.locks > open.some_locks.length ? [`${whole(open.locks - open.some_locks.length)} more`] : []),
  ].join(", ");
  const client = (item) => item.client_name ?? (item.client === null ? "–" : `#${item.client}`);
  table("transactions", transactions.items, [
    ["Transaction", "id", (open) => (open.depth ? `${"\u00a0\u00a0".repeat(Math.min(open.depth, 8) - 1)}└ ` : "") + open.id],
    ["Client", "short", client],
    ["Holds", "prose", (open) => [open.state === "active" ? null : element("div", "amber", open.state), locks(open) || "–"]],
    ["Waits for", "", (open) => holders(open.blocked_by)],
    ["Age", "number", (open) => age(open.seconds)],
  ], "No transaction is open.", transactions.left_out);
  table("waits", waits.items, [
    ["Call", "short", (wait) => [wait.call, wait.transaction && element("div", "id dim", wait.transaction)]],
    ["Client", "short", client],
    ["Template", "code", (wait) => wait.template],
    ["Waits for", "short", (wait) => [wait.waits_for, ...holders(wait.blocked_by)]],
    ["Age", "number", (wait) => age(wait.seconds)],
  ], "No call is waiting.", waits.left_out);
  table("dead", dead_letters, [
    ["Job", "code", (letter) => [element("div", "", letter.type), ...fields(letter.fields)]],
    ["Error", "prose", (letter) => letter.error],
    ["Attempts", "number", (letter) => letter.attempts],
    ["Age", "number", (letter) => age(letter.seconds)],
  ], "No job has been given up on.", deadLetters - dead_letters.length);
}

// Splits at the spaces before each FIELD=, so that values may have spaces of their own.
const filters = () => $("filters").value.trim().split(/\s+(?=[^\s="]+=)/).join("\n");
let lastSearch = 0;

async function find(from, partition = 0) {
  const search = ++lastSearch;
  $("more").hidden = true;
  try {
    const { entries, next, partition: nextPartition } = await ask(`entries?${new URLSearchParams({ type: $("type").value || "*", filters: filters(), from, partition })}`);
    if (!token || search !== lastSearch) return;
    const colours = { available: "green", delayed: "blue" };
    table("entries", entries, [
      ["Entry", "id dim", (row) => `#${row.entry}`],
      ["Type", "short", (row) => row.type],
      ["State", "", (row) => [badge(row.state, colours[row.state] ?? "amber"), row.transaction && element("div", "id dim", row.transaction)]],
      ["Fields", "code", (row) => fields(row.fields)],
      ["Age", "number", (row) => age(row.seconds)],
    ], next === null ? "No entry matches." : "No match so far; the next page looks further.");
    Object.assign($("more"), { hidden: next === null, onclick: () => find(next, nextPartition) });
  } catch (error) {
    if (token && search === lastSearch) say("entries", error.message, "red");
  }
}

function browseType(name) {
  $("type").value = name;
  $("filters").value = "";
  $("search").scrollIntoView({ behavior: "smooth" });
  if (token) find(0);
}

function showMembers(cluster) {
  $("cluster").hidden = !cluster;
  const colours = { leader: "green", follower: "blue", unreachable: "red", damaged: "red" };
  table("members", cluster?.members ?? [], [
    ["Member", "id", (member) => `${member.id}${member.id === cluster.member ? " (this one)" : ""}`],
    ["Address", "code", (member) => member.address],
    ["Role", "", (member) => badge(member.role, colours[member.role] ?? "amber")],
    ["Lag", "number", (member) => (member.lag === null ? "–" : whole(member.lag))],
    ["Trouble", "", (member) => cluster.diagnosis.troubles[member.id] ?? ""],
  ], "This server has yet to hear from its cluster.");
}

function showPartitions(partitions) {
  $("partitions").hidden = partitions.length === 0;
  const all = partitions.reduce((sum, { share }) => sum + (share?.entries ?? 0), 0);
  const figure = (show) => ({ share }) => (share ? show(share) : "–");
  table("shares", partitions, [
    ["Partition", "id", (one) => `${partitions.indexOf(one) + 1}${one.is_own ? " (this one)" : ""}`],
    ["Address", "code", (one) => one.addresses.join(", ")],
    ["State", "", ({ share }) => (share ? badge("serving", "green") : badge("no answer", "red"))],
    ["Entries", "number", figure((share) => whole(share.entries))],
    ["Share", "number", figure((share) => `${((100 * share.entries) / Math.max(all, 1)).toFixed(1)}%`)],
    ["Memory", "number", figure((share) => bytes(share.memory_bytes))],
    ["Calls", "number", figure((share) => compact(share.calls))],
  ], "");
}

function setStatus(text, colour, notice = "") {
  Object.assign($("status"), { textContent: text, className: `badge ${colour}` });
  Object.assign($("notice"), { textContent: notice, hidden: !notice });
}

async function refresh() {
  try {
    const { overview, types, type_count, schedules, cluster, partitions } = await ask("overview");
    showMembers(cluster);
    showPartitions(partitions);
    document.body.classList.toggle("idle", !overview);
    if (overview) {
      if (partitions.every(({ share }) => share)) setStatus("live", "green");
      else setStatus("in part", "red", "A partition does not answer. The figures and lists leave it out.");
      showOverview(overview, types, type_count);
      showSchedules(schedules);
      if (token) await showActivity().catch(() => {});
    } else {
      $("about").textContent = "";
      setStatus("not leading", "blue", "Only the leader serves the space. Its dashboard shows the entries.");
    }
  } catch {
    before = null;
    setStatus("offline", "red", "The server does not answer. This is the last that it said.");
  }
  setTimeout(refresh, 1000);
}

$("unlock").onsubmit = (event) => {
  event.preventDefault();
  setToken($("token").value);
  $("token").value = "";
};
$("lock").onclick = () => setToken("");
$("search").onsubmit = (event) => {
  event.preventDefault();
  find(0);
};
$("type").onchange = () => find(0);
setToken(token);
refresh();
