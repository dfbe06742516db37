// What an address shows. The live page asks the dashboard, and a report looks it up in the results that it holds.

import { itemOf, linkId } from "./address.js";

const embedded = JSON.parse(document.getElementById("embedded").textContent);
const details = new Map(embedded?.details.map(([link, detail]) => [linkId(link), detail]));

export const isLive = !embedded;
export const load = async (address) => (isLive ? ask(address) : lookUp(address));

async function ask(address) {
  const url = new URL(`api/page?${new URLSearchParams(address)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

// As Site.live does.
function lookUp(address) {
  const { frame, home, lists, overview } = embedded;
  const item = itemOf(address);
  if (item) {
    const missing = { kind: "missing", left_out: "experiment" in item ? [] : leftOut(item.monitor) };
    return { frame, detail: details.get(linkId(item)) ?? missing };
  }
  if (address.view === "overview" && overview.length > 1) return { frame, overview };
  if (!Object.hasOwn(lists, address.view)) return { frame, go: home };
  const list = lists[address.view];
  const left_out = list.name === "experiments" ? [] : leftOut(address.in);
  return { frame, list: { ...list, ...select(list, address), left_out } };
}

// What the report lacks of this monitor, or of any.
const leftOut = (name) =>
  (embedded.lists.monitors?.monitors ?? [])
    .filter((monitor) => monitor.left_out && (!name || monitor.name === name))
    .map((monitor) => monitor.left_out);

const folded = (text) => text.normalize().toUpperCase().toLowerCase().replaceAll("ς", "σ");

// As Listing.select does.
function select({ items, columns, size }, { search = "", in: monitor, status, sort = "", page }) {
  const words = folded(search).split(/\s+/);
  const matching = items.filter(
    (item) => (!monitor || item.in === monitor) && words.every((word) => folded(item.text).includes(word)),
  );
  const statuses = new Map();
  for (const item of matching) statuses.set(item.status, (statuses.get(item.status) ?? 0) + 1);
  const column = columns.find((each) => each.sort === sort.replace(/^-/, ""))?.sort;
  const place = (item) => (column && sort.startsWith("-") ? -1 : 1) * item.places[column ?? "status"];
  const found = matching
    .filter((item) => !status || item.status === status)
    .sort((a, b) => place(a) - place(b));
  const shown = Math.max(Math.min(parseInt(page) || 1, Math.ceil(found.length / size)), 1);
  const rows = found.slice((shown - 1) * size, shown * size).map((item) => item.row);
  return { total: found.length, page: shown, statuses: Object.fromEntries(statuses), rows };
}
