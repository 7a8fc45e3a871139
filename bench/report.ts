import { readFileSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import type { Pace, Summary } from './load.ts';

export interface Target {
  readonly work: string;
  readonly target: string;
  readonly measured: string;
  readonly met: boolean;
}

export function atLeast(work: string, least: number, ratio: number, of: string): Target {
  // Rounded down, so that a miss never looks like the target.
  const measured = `${(Math.floor(ratio * 100) / 100).toFixed(2)} ×`;
  return { work, target: `≥ ${least} × ${of}`, measured, met: ratio >= least };
}

const whole = (value: number): string => Math.round(value).toLocaleString('en');
const COLOURS: Record<string, string> = {
  dispatchd: '#0b7285',
  nginx: '#74b816',
  Varnish: '#f59f00',
  httpd: '#ae3ec9',
};

/** What a run found, as Markdown and a chart. */
export class Report {
  readonly targets: Target[] = [];
  readonly comparisons = new Map<string, Map<string, Summary>>();
  /** Resident MB of the primary and its worker. */
  readonly memory = new Map<string, number>();
  /** By the number of pages. */
  readonly hitCosts = new Map<number, Record<'memory' | 'disk', Map<string, Summary>>>();

  constructor(private readonly pace: Pace) {}

  markdown(): string {
    const ratio = (ours: number | undefined, theirs: number): string => `${((ours ?? Number.NaN) / theirs).toFixed(2)}`;
    const comparisons = [...this.comparisons].flatMap(([work, results]) =>
      [...results].map(([name, { perSecond, range, p99Ms, cpuMicros }], index) => {
        const ours = results.get('dispatchd');
        const ratios =
          name === 'dispatchd'
            ? ''
            : [ratio(ours?.perSecond, perSecond), ratio(ours?.p99Ms, p99Ms), ratio(ours?.cpuMicros, cpuMicros)].join(
                ' / ',
              );
        return `| ${index === 0 ? work : ''} | ${name} | ${whole(perSecond)} | ${range.map(whole).join('–')} | ${p99Ms.toFixed(1)} | ${cpuMicros.toFixed(1)} | ${ratios} |`;
      }),
    );
    const memory = [...this.memory].map(([name, size]) => `| ${name} | ${whole(size)} |`);
    const cost = (results: Map<string, Summary>): string =>
      ['dispatchd', 'nginx'].map((name) => results.get(name)?.cpuMicros.toFixed(1)).join(' / ');
    const costs = [...this.hitCosts].map(
      ([pages, each]) => `| ${whole(pages)} | ${cost(each.memory)} | ${cost(each.disk)} |`,
    );
    return [
      `Measured on ${cpus().length} cores (${cpus()[0]?.model.trim()}) with Node ${process.versions.node}: medians of ${this.pace.rounds} rounds of ${this.pace.seconds} s.`,
      '',
      '| Work | Target | Measured | Met |',
      '| --- | --- | --- | --- |',
      ...this.targets.map(
        ({ work, target, measured, met }) => `| ${work} | ${target} | ${measured} | ${met ? 'yes' : '**no**'} |`,
      ),
      '',
      '| Work | Server | Requests/s | Slowest–fastest round | p99, ms | CPU, µs a request | Ours over theirs: rate / p99 / CPU |',
      '| --- | --- | ---: | ---: | ---: | ---: | --- |',
      ...comparisons,
      '',
      '| Pages in the site | CPU, µs, of a hit among 1,000 popular pages: dispatchd / nginx | The same among all pages |',
      '| ---: | ---: | ---: |',
      ...costs,
      '',
      '| Site | Resident MB, primary and worker |',
      '| --- | ---: |',
      ...memory,
    ].join('\n');
  }

  chart(): string {
    let y = 34;
    const marks: string[] = [];
    for (const [work, results] of this.comparisons) {
      if (!results.has('httpd')) continue;
      const bars = [...results];
      const best = Math.max(...bars.map(([, { perSecond }]) => perSecond));
      marks.push(`<text x="12" y="${y + 13}" font-weight="600">${work}</text>`);
      y += 20;
      for (const [name, { perSecond }] of bars) {
        const width = Math.round((540 * perSecond) / best);
        marks.push(
          `<text x="100" y="${y + 13}" text-anchor="end">${name}</text><rect x="108" y="${y + 2}" width="${width}" height="14" rx="2" fill="${COLOURS[name]}"/><text x="${114 + width}" y="${y + 13}">${whole(perSecond)}</text>`,
        );
        y += 18;
      }
      y += 12;
    }
    const title = 'Requests a second on one core; each group is scaled to its fastest';
    return `<svg xmlns="http://www.w3.org/2000/svg" width="720" height="${y}" font-family="sans-serif" font-size="13" fill="#212529"><title>${title}</title>
<rect width="720" height="${y}" fill="#fff"/><text x="12" y="20" fill="#666">${title}</text>\n${marks.join('\n')}\n</svg>\n`;
  }

  save(): void {
    writeSection('performance.md', 'bench', this.markdown());
    writeFileSync(new URL('../docs/performance.svg', import.meta.url), this.chart());
  }
}

/** Replaces what stands between `<!-- name -->` and `<!-- /name -->` in a page of the manual. */
export function writeSection(page: string, name: string, text: string): void {
  const path = new URL(`../docs/${page}`, import.meta.url);
  const section = new RegExp(`(<!-- ${name} -->).*(<!-- /${name} -->)`, 's');
  writeFileSync(
    path,
    readFileSync(path, 'utf8').replace(section, (_, start, end) => `${start}\n${text}\n${end}`),
  );
}
