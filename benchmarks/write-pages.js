import { readFileSync, writeFileSync } from 'node:fs';

const inDocs = (name) => new URL(`../docs/${name}`, import.meta.url);

/** Puts each section between the comments that name it. One that was not measured stays as it is. */
export function writePages(sections, plot) {
  const fill = (old, name) =>
    sections[name] ? `<!-- ${name} -->\n\n${sections[name]}\n\n<!-- end -->` : old;
  for (const page of ['performance.md', 'benchmark-runs.md'].map(inDocs)) {
    const text = readFileSync(page, 'utf8');
    writeFileSync(page, text.replace(/<!-- ([\w-]+) -->[^]*?<!-- end -->/g, fill));
  }
  if (plot) writeFileSync(inDocs('images/overload.svg'), plot);
}
