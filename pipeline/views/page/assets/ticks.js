// The marks on an axis, and their labels. These are the only numbers that the script words itself.

const TIME_STEPS = [1, 5, 15, 30, 60, 300, 900, 1800, 3600, 10800, 21600, 43200, 86400];
const DAY = 86400;

export const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 4 })
  .format;

export function evenTicks(low, high, count) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => size >= rough);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.min(Math.floor(high / step + 1e-9) - first + 1, 20);
  return { step, values: Array.from({ length }, (_, i) => (first + i) * step) };
}

export function logTicks(low, high, count) {
  const decades = Math.log10(high / low);
  if (decades < 0.7) return evenTicks(low, high, count).values.filter(Number.isInteger);
  const factors = decades * 3 <= count ? [1, 2, 5] : decades * 2 <= count ? [1, 3] : [1];
  const values = [];
  for (let power = 1; power <= high; power *= 10 ** Math.ceil(decades / count)) {
    values.push(...factors.map((factor) => factor * power));
  }
  return values.filter((n) => n >= low && n <= high);
}

// Round times. Within a day, the date goes on a second line wherever it changes.
export function timeTicks(low, high, count) {
  const rough = (high - low) / count;
  const step = TIME_STEPS.find((size) => size >= rough) ?? Math.ceil(rough / DAY) * DAY;
  const first = Math.ceil(low / step);
  const times = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
  return times.map((at, i) => {
    if (step >= DAY) return { at, text: dayOf(at) };
    return {
      at,
      text: timeOfDay(at, step < 60),
      below: (!i || dayOf(at) !== dayOf(times[i - 1])) && dayOf(at),
    };
  });
}

const dayOf = (seconds) =>
  new Date(seconds * 1000).toLocaleDateString("en-US", { month: "short", day: "numeric", timeZone: "UTC" });
const timeOfDay = (seconds, exact) =>
  new Date(seconds * 1000)
    .toISOString()
    .split("T")[1]
    .slice(0, exact ? 8 : 5);

// As short as a chart of this span allows.
export const shortTime = (seconds, span) =>
  span >= 6 * DAY
    ? dayOf(seconds)
    : `${span >= DAY / 2 ? `${dayOf(seconds)}, ` : ""}${timeOfDay(seconds, span < 1200)}`;

export const fullTime = (seconds) => `${dayOf(seconds)}, ${timeOfDay(seconds, true)} UTC`;

// A value in a chart's unit, to the precision of `step`.
export function quantity(value, unit, step) {
  const scale = unit === "plain" ? 1 : 100;
  const scaled = Math.abs(value) < step * 1e-6 ? 0 : value * scale;
  const places = Math.min(Math.max(Math.ceil(-Math.log10(step * scale) - 1e-9), 0), 12);
  const size = Math.abs(scaled);
  let options = { minimumFractionDigits: places, maximumFractionDigits: places };
  if (size >= 1e15 || (size && size < 1e-7))
    options = { notation: "scientific", maximumSignificantDigits: 4 };
  else if (step * scale >= 1e5) options = { notation: "compact", maximumSignificantDigits: 6 };
  const signDisplay = unit === "points" || unit === "lift" ? "exceptZero" : "negative";
  const text = scaled.toLocaleString("en-US", { ...options, signDisplay }).replace("-", "\u2212");
  return text + { plain: "", share: "%", points: "\u00a0pp", lift: "%" }[unit];
}
