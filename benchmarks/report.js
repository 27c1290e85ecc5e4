export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

export const figure = (value) => Number(value.toPrecision(3)).toLocaleString('en-US');

/** A median, with half the range of the middle half of its rounds. */
export function withSpread(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const quarter = Math.floor(values.length / 4);
  const half = (sorted.at(-1 - quarter) - sorted[quarter]) / 2;
  return `${figure(median(values))} ±${Math.round((100 * half) / median(values))}%`;
}

export function table(heads, rows) {
  return [heads, heads.map(() => '---'), ...rows]
    .map((cells) => `| ${cells.join(' | ')} |`)
    .join('\n');
}

export function holds({ ratio, atMost = Infinity, atLeast = 0 }) {
  return ratio <= atMost && ratio >= atLeast;
}

export function targetsTable(targets) {
  const verdict = (one) => {
    if (!one.atMost && !one.atLeast) return ['none', '-'];
    const goal = one.atMost ? `at most ${one.atMost}×` : `at least ${one.atLeast}×`;
    return [goal, holds(one) ? 'yes' : '**no**'];
  };
  return table(
    ['Case', 'Against', 'Measure', 'Ours', 'Theirs', 'Ratio', 'Target', 'Met'],
    targets.map((one) => [
      one.name,
      one.peer,
      one.unit,
      figure(one.ours),
      figure(one.theirs),
      `${one.ratio.toFixed(2)}×`,
      ...verdict(one),
    ]),
  );
}
