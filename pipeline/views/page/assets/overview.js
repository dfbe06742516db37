// Each tab's answer, with its most urgent rows.

import { href, itemHref } from "./address.js";
import { scoresOf } from "./experiment.js";
import { Answer } from "./parts.js";
import { html } from "./preact.js";
import { Rows } from "./rows.js";
import { Scores, scoresRange, Terms } from "./scores.js";

export const Overview = ({ tabs }) => html`
  <div class="overview">${tabs.map((tab) => html`<${Summary} key=${tab.name} ...${tab} />`)}</div>
`;

// An only experiment comes with its `link`, an `arm` and a `legend`.
function Summary({ name, question, answer, rows, link, arm, legend, stale }) {
  const scores = arm && scoresOf(arm);
  const more = link
    ? html`<a href=${itemHref(link)}>All about <bdi>${link.experiment}</bdi></a>`
    : html`<a href=${href({ view: name })}>All ${name}</a>`;
  return html`
    <section class="card hero ${stale ? "is-stale" : ""}" id=${name}>
      <header><h2 class="question">${question}</h2>${more}</header>
      <${Answer} ...${answer} stale=${stale} />
      ${rows.length > 0 && html`<${Rows} rows=${rows} />`}
      ${arm && html`<${Scores} arm=${arm} title="Metric" scores=${scores} range=${scoresRange(scores)} />`}
      ${arm && html`<${Terms} terms=${legend} />`}
    </section>
  `;
}
