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

/** One bar a target: our cost a call, where the peer's is 1. */
export function chart(targets) {
  const [left, unit, step] = [500, 200, 26];
  const bars = targets.map(({ name, peer, ratio, unit: measure }, i) => {
    const cost = measure === 'calls a second' ? 1 / ratio : ratio;
    const y = 44 + i * step;
    return `<text x="${left - 10}" y="${y + 13}" text-anchor="end">${name}, against ${peer}</text>
<rect x="${left}" y="${y}" width="${(cost * unit).toFixed(1)}" height="18" fill="#2f6fd0"/>
<text x="${(left + Math.max(cost, cost > 0.8 ? 1 : 0) * unit + 6).toFixed(1)}" y="${y + 13}">${cost.toFixed(2)}</text>`;
  });
  const height = 54 + targets.length * step;
  return `<svg xmlns="http://www.w3.org/2000/svg" width="1000" height="${height}" font-family="system-ui, sans-serif" font-size="12" fill="#1b1f24">
<rect width="100%" height="100%" fill="#fff"/>
<text x="${left + unit}" y="22" text-anchor="middle" font-weight="600">plugyard's cost, where the peer's is 1 (shorter is better)</text>
${bars.join('\n')}
<path d="M${left + unit} 34V${height - 8}" stroke="#1b1f24" stroke-dasharray="4 3"/>
</svg>
`;
}
