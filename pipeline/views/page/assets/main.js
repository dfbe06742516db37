// The page: it loads what the address names, keeps that fresh, and draws it within the frame.

import { currentAddress, go, itemOf, linkId, tabOf } from "./address.js";
import { Detail } from "./detail.js";
import { Frame } from "./frame.js";
import { onKey } from "./keyboard.js";
import { List } from "./list.js";
import { Overview } from "./overview.js";
import { html, render } from "./preact.js";
import { isLive, load } from "./source.js";

const REFRESH_MS = 2000;
const root = document.getElementById("page");

let shown = null; // the latest answer, with the address that it is for
let turn = 0;

function Page({ address, frame, overview, list, detail, failure }) {
  return html`
    <${Frame} title=${root.dataset.title} tab=${tabOf(address)} frame=${frame} failure=${failure}>
      ${overview && html`<${Overview} tabs=${overview} />`}
      ${list && html`<${List} key=${list.name} list=${list} address=${address} />`}
      ${detail && html`<${Detail} key=${linkId(itemOf(address))} detail=${detail} address=${address} />`}
    <//>
  `;
}

async function refresh() {
  const [mine, address, before] = [++turn, currentAddress(), shown?.address];
  const answer = await load(address).catch((error) => ({ failure: error.message }));
  if (mine !== turn) return;
  if (answer.go) return go(answer.go, true);
  shown = answer.failure ? { address, ...shown, ...answer } : { address, ...answer };
  render(html`<${Page} ...${shown} />`, root);
  if (before) moveFocus(before, shown.address);
}

// A new view starts at its top. Coming back from an item leads to its row.
function moveFocus(before, now) {
  const [left, opened] = [before, now].map((address) => itemOf(address) && linkId(itemOf(address)));
  if (left === opened && tabOf(before) === tabOf(now)) {
    if (before.page !== now.page) document.getElementById("results")?.scrollIntoView({ block: "nearest" });
    return;
  }
  const row =
    !opened && [...document.querySelectorAll("a.row")].findLast((each) => each.dataset.item === left);
  if (!row) scrollTo(0, 0);
  (row || document.querySelector("main")).focus({ preventScroll: !row });
}

addEventListener("hashchange", refresh);
addEventListener("keydown", onKey);
document.addEventListener("visibilitychange", () => document.hidden || refresh());

await refresh();
while (isLive) {
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  if (!document.hidden) await refresh();
}
