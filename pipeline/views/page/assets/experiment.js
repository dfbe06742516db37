// The view of one experiment.

import { ChartCard } from "./chart.js";
import { Answer, Badge, Facts, Hints, Icon, Notices, Prose, Section } from "./parts.js";
import { html, useState } from "./preact.js";
import { Scores, scoresRange, Terms } from "./scores.js";

// `few` is the most rows that show without being asked for.
const SEGMENTS = {
  part: "segments",
  title: "Segments",
  column: "Segment",
  hint: "The same comparison within groups of users. It decides nothing, and allows for their number.",
  few: 12,
};
const EARLY_LOOKS = {
  part: "early",
  title: "Early looks",
  column: "Time since exposure",
  hint: "Users are also compared before their time is up, so that harm shows sooner. A gain here ships nothing.",
  few: 0,
};

export function Experiment({ question, verdict, stale, facts, notices, arms, legend, ...rest }) {
  const range = scoresRange(arms.flatMap(scoresOf));
  const [first, ...others] = arms.map(
    (arm) => html`<${Scorecard} key=${arm.arm} arm=${arm} range=${range} stale=${stale} />`,
  );
  return html`
    <section class="card hero split">
      <div>
        <p class="question">${question}</p>
        <${Answer} ...${verdict} stale=${stale} />
      </div>
      <${Facts} facts=${facts} />
    </section>
    <${Notices} notices=${notices} />
    ${first}
    <${Terms} terms=${legend} />
    ${others}
    <div class="tiles wide"><${Checks} ...${rest} /><${Phases} ...${rest} /></div>
    <${OverTime} arms=${arms} />
    <${Breakdown} arms=${arms} ...${SEGMENTS} />
    <${Breakdown} arms=${arms} ...${EARLY_LOOKS} />
  `;
}

export const scoresOf = ({ metrics }) =>
  metrics.flatMap(({ score, early_news }) => [
    score,
    ...early_news.map((look) => ({ ...look, indented: true })),
  ]);

const Scorecard = ({ arm, range, stale }) => html`
  <section class="card scorecard ${stale ? "is-stale" : ""}">
    <header>
      <h2><bdi>${arm.arm}</bdi> <span>against <bdi>${arm.control}</bdi></span></h2>
      <${Badge} ...${arm.verdict.badge} />
      <span class="hint">${arm.verdict.note}</span>
      ${arm.verdict.text && html`<p><${Prose} text=${arm.verdict.text} /></p>`}
    </header>
    <${Scores} arm=${arm} title="Metric" scores=${scoresOf(arm)} range=${range} />
  </section>
`;

function Checks({ checks, remarks }) {
  const check = ({ badge: { label, tone }, text }) => html`
    <li class="check ${tone}">
      <span role="img" aria-label=${tone === "good" ? "Passed" : "Failed"}><${Icon} tone=${tone} /></span>
      <p><strong>${label}.</strong> <${Prose} text=${text} /></p>
    </li>
  `;
  return html`
    <section class="card padded" id="checks">
      <h2>Data checks</h2>
      <ul>${checks.map(check)}</ul>
      <${Hints} texts=${remarks} />
    </section>
  `;
}

function Phases({ phases, decisions }) {
  const part = (share) => html`<i style=${{ flexGrow: share }} hidden=${!share} />`;
  const phase = ({ title, text, shares }) => html`
    <li>
      <strong>${title}</strong> <span class="hint">${text}</span>
      ${shares && html`<span class="shares" aria-hidden="true">${shares.map(part)}</span>`}
    </li>
  `;
  const decision = ({ badge, text, note }) => html`
    <li><${Badge} ...${badge} /> <bdi>${text}</bdi> <span class="hint">${note}</span></li>
  `;
  return html`
    <section class="card padded" id="phases">
      <h2>Phases</h2>
      <p class="hint">How new users are divided among the arms.</p>
      <ul>${phases.map(phase)}</ul>
      ${decisions.length > 0 && html`<h2>Verdicts so far</h2><ul>${decisions.map(decision)}</ul>`}
    </section>
  `;
}

// Every metric of every arm, under a name that tells them apart.
const allMetrics = (arms) =>
  arms.flatMap((arm) =>
    arm.metrics.map((metric) => {
      const name = metric.score.name.text + (arms.length > 1 ? ` in ${arm.arm}` : "");
      return { ...metric, arm, name };
    }),
  );

function OverTime({ arms }) {
  const charts = allMetrics(arms)
    .filter(({ chart }) => chart)
    .map(({ name, chart }) => html`<${ChartCard} key=${name} name=${name} chart=${chart} />`);
  if (!charts.length) return null;
  return html`
    <${Section} id="over-time" title="Over time" hint="Each interval narrows as more users are counted.">
      <div class="tiles wide">${charts}</div>
    <//>
  `;
}

function Breakdown({ arms, part, title, column, hint, few }) {
  const table = ({ arm, name, [part]: scores }, i) => html`
    <${Foldable} key=${name} name=${name} opened=${i === 0 && scores.length <= few}>
      <${Scores} arm=${arm} title=${column} scores=${scores} range=${scoresRange(scores)} />
    <//>
  `;
  const tables = allMetrics(arms)
    .filter((metric) => metric[part].length)
    .map(table);
  if (!tables.length) return null;
  return html`<${Section} id=${part} title=${title} hint=${hint}><div class="card">${tables}</div><//>`;
}

// What is folded away is not drawn, since an experiment can have thousands of segments.
function Foldable({ name, opened, children }) {
  const [open, setOpen] = useState(opened);
  return html`
    <details class="foldable" open=${open} onToggle=${(event) => setOpen(event.target.open)}>
      <summary><bdi>${name}</bdi></summary>
      ${open && children}
    </details>
  `;
}
