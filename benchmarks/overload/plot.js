// Draws successes against offered load, one line a contender.
import { figure } from '../report.js';

const [WIDTH, HEIGHT] = [760, 400];
const [LEFT, RIGHT, TOP, BOTTOM] = [64, 730, 86, 344];
/** Where lines coincide, a dashed line lets the one beneath it show. */
const STYLES = [
  { colour: '#2f6fd0', width: 5, dashes: 'none', radius: 6 },
  { colour: '#c8401e', width: 2, dashes: 'none', radius: 3.5 },
  { colour: '#e0a100', width: 2, dashes: '6 5', radius: 3 },
];
const NOTES = { plugyard: ', default settings', 'cockatiel + bulkhead': ', sized by hand' };

/** `runs` are sustained runs against one server, with one timeout. The load's axis is logarithmic. */
export function plotOf(runs) {
  const [{ rate, timeout }] = runs;
  const factors = [...new Set(runs.map(({ factor }) => factor))].sort((a, b) => a - b);
  const span = Math.log(factors.at(-1) / factors[0]);
  const x = (factor) =>
    Math.round(LEFT + 20 + ((RIGHT - LEFT - 40) * Math.log(factor / factors[0])) / span);
  const y = (share) => Math.round(BOTTOM - ((BOTTOM - TOP) * share) / 1.05);
  const text = (left, top, anchor, words, rest = '') =>
    `<text x="${left}" y="${top}" text-anchor="${anchor}"${rest}>${words}</text>`;
  const grid = [0, 0.2, 0.4, 0.6, 0.8, 1].flatMap((share) => [
    `<path d="M${LEFT} ${y(share)}H${RIGHT}" stroke="#d8dee4"/>`,
    text(LEFT - 8, y(share) + 4, 'end', Math.round(share * rate)),
  ]);
  const lines = [...new Set(runs.map(({ contender }) => contender))].flatMap((contender, i) => {
    const { colour, width, dashes, radius } = STYLES[i % STYLES.length];
    const stroke = `fill="none" stroke="${colour}" stroke-width="${width}" stroke-dasharray="${dashes}"`;
    const points = runs
      .filter((run) => run.contender === contender)
      .sort((a, b) => a.factor - b.factor)
      .map(({ factor, result }) => [x(factor), y(result.mean)]);
    const legend = [LEFT, LEFT + 225, LEFT + 395][i];
    return [
      `<polyline points="${points.join(' ')}" ${stroke}/>`,
      ...points.map(([cx, cy]) => `<circle cx="${cx}" cy="${cy}" r="${radius}" fill="${colour}"/>`),
      `<path d="M${legend} 58h26" ${stroke}/>`,
      text(legend + 32, 62, 'start', contender + (NOTES[contender] ?? '')),
    ];
  });
  const title = `An HTTP server that can do ${Math.round(rate)} calls a second, called with a ${figure(timeout / 1000)} s timeout`;
  const middle = (TOP + BOTTOM) / 2;
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}" font-family="system-ui, sans-serif" font-size="12" fill="#1b1f24">
<rect width="100%" height="100%" fill="#fff"/>
${text(LEFT, 28, 'start', title, ' font-size="14" font-weight="600"')}
${grid.join('\n')}
${factors.map((factor) => text(x(factor), BOTTOM + 20, 'middle', Math.round(factor * rate))).join('\n')}
${text((LEFT + RIGHT) / 2, BOTTOM + 42, 'middle', 'Calls offered a second')}
${text(20, middle, 'middle', 'Successes a second', ` transform="rotate(-90 20 ${middle})"`)}
${lines.join('\n')}
</svg>
`;
}
