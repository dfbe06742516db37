// The view of one release.

import { ChartCard } from "./chart.js";
import { gaugeHint } from "./gauge.js";
import { Answer, Notices, Section } from "./parts.js";
import { html } from "./preact.js";
import { Rows } from "./rows.js";

export function Release({ question, verdict, stale, notices, columns, guardrails, more }) {
  const rows = guardrails.map(({ row }) => row);
  const charts = guardrails
    .filter(({ chart }) => chart)
    .map(({ row, about, chart }) => html`<${ChartCard} name=${row.name} about=${about} chart=${chart} />`);
  return html`
    <section class="card hero">
      <p class="question">${question}</p>
      <${Answer} ...${verdict} stale=${stale} />
    </section>
    <${Section} id="guardrails" title="Guardrails" hint="What broke comes first. ${gaugeHint(rows)}">
      <div class="card ${stale ? "is-stale" : ""}">
        <${Rows} rows=${rows} columns=${columns} figures />
      </div>
      ${more && html`<p class="hint">${more}</p>`}
    <//>
    <${Notices} notices=${notices} />
    ${charts.length > 0 && html`<${Section} title="Over time"><div class="tiles wide">${charts}</div><//>`}
  `;
}
