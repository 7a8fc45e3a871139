import { execFileSync } from 'node:child_process';
import { compare, type Pace, rate } from './load.ts';
import { repeat, writeProject } from './project.ts';
import { atLeast, type Report } from './report.ts';
import { median, type Running, SERVER_CORE, type Testbed } from './testbed.ts';
import { QUIET } from './throughput.ts';

const start = (testbed: Testbed, config: string): Promise<Running> =>
  testbed.dispatchd(SERVER_CORE, config, ['--workers', '1', ...QUIET]);

function loadMs(config: string): number {
  const module = new URL('../dist/load/load.js', import.meta.url).href;
  const program = `const { load } = await import(process.argv[1]); const start = performance.now();
    if (load(process.argv[2]).configuration) console.log(performance.now() - start); else process.exit(1);`;
  return Number(execFileSync(process.execPath, ['--input-type=module', '-e', program, module, config]));
}

export async function manyRedirects(testbed: Testbed, report: Report, pace: Pace): Promise<void> {
  // Denied requests reach no render, so only the rules are measured.
  const shapes = [
    (n: number) => `^/archive/section-${n % 20}/story-${n}\\.html$`,
    (n: number) => `^/?(en|de)/offer-${n}/(.*)$`,
    (n: number) => `/page-${n}/old.html`,
  ];
  const rules = repeat(
    5000,
    (n) => `RewriteRule ${shapes[n % 3]?.(n)} /moved/${n}.html [R=301,L${n % 2 ? ',NC' : ''}]`,
  );
  const many = writeProject(testbed, 'many', 1, { rules }).folder;
  const servers = {
    few: await start(testbed, writeProject(testbed, 'few', 1).folder),
    many: await start(testbed, many),
  };
  const results = await compare(
    testbed,
    servers,
    { paths: ['/news/section-1/page-#.txt', '/en/story-#.txt'], distinct: true, areMissing: true },
    pace,
  );
  report.targets.push(
    atLeast(
      'Distinct URLs past 5,000 redirects that match none',
      0.9,
      rate(results, 'many') / rate(results, 'few'),
      'without them',
    ),
  );
  const ms = median(Array.from({ length: 5 }, () => loadMs(many)));
  report.targets.push({
    work: 'Loading those 5,000 rules',
    target: '< 1 s',
    measured: `${(ms / 1000).toFixed(2)} s`,
    met: ms < 1000,
  });
}
