// The view of one item.

import { href, listOf, tabOf } from "./address.js";
import { Experiment } from "./experiment.js";
import { Key } from "./key.js";
import { capitalised, Hints } from "./parts.js";
import { html } from "./preact.js";
import { Release } from "./release.js";

export function Detail({ detail, address }) {
  const View = { experiment: Experiment, key: Key, release: Release, missing: Missing }[detail.kind];
  return html`
    <header class="heading">
      <a class="back" href=${href(listOf(address))} aria-keyshortcuts="Escape">${capitalised(tabOf(address))}</a>
      <h1><bdi>${detail.name ?? "Not found"}</bdi></h1>
    </header>
    <${View} ...${detail} />
  `;
}

function Missing({ left_out = [] }) {
  const text = left_out.length
    ? "It is not in this report, and may have been left out."
    : "There is no result under this name. It may have been renamed, or have had no event yet.";
  return html`<div class="card empty"><p>${text}</p><${Hints} texts=${left_out} /></div>`;
}
