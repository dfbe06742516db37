// How much is left of each SLO's error budget.

import { href, itemHref } from "./address.js";
import { Badge, Section, Stale } from "./parts.js";
import { html } from "./preact.js";

const BUDGET_HINT =
  "The failures that an objective (SLO) allows over up to 30 days, and how many of them are left.";

export function Budgets({ budgets, more }) {
  const budget = ({ link, name, about, badge, left, text, stale }) => html`
    <a class="card budget ${stale ? "is-stale" : ""}" href=${itemHref(link)}>
      <span class="who"><bdi class="name">${name}</bdi><span class="note">${about}</span></span>
      <span class="badges"><${Badge} ...${badge} /><${Stale} why=${stale} /></span>
      <span class="meter ${badge.tone}" aria-hidden="true"><i style=${{ width: `${100 * left}%` }} /></span>
      <span class="note">${text}</span>
    </a>
  `;
  const all = (name) =>
    html` <a href=${href({ view: "monitors", in: name, sort: "estimate" })}>All of ${name}</a>`;
  return html`
    <${Section} id="budgets" title="Error budgets" hint=${BUDGET_HINT}>
      <div class="tiles">${budgets.map(budget)}</div>
      ${more.length > 0 && html`<p class="hint">These have the least left.${more.map(all)}</p>`}
    <//>
  `;
}
