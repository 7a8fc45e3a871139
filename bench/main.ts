// npm run bench [-- --rounds N --seconds N --only name,name --save]; docs/performance.md has the method.
import { parseArgs } from 'node:util';
import { manyRedirects } from './apache-layer.ts';
import { cdnKeys, fleetLatency, keptStatuses, precision, taggedHits } from './beyond.ts';
import { flushCost, largeFile, manyUrls, stampede } from './limits.ts';
import type { Pace } from './load.ts';
import { largeFlushes } from './publishing.ts';
import { realSite } from './real-site.ts';
import { Report } from './report.ts';
import { type Testbed, withTestbed } from './testbed.ts';
import { logging, throughput } from './throughput.ts';

const { values } = parseArgs({
  options: {
    rounds: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '2' },
    only: { type: 'string' },
    save: { type: 'boolean', default: false },
  },
});
if (values.save && values.only) throw new Error('--save needs a whole run');
const pace = { rounds: Number(values.rounds), seconds: Number(values.seconds) };
const wanted = (name: string): boolean => values.only?.split(',').includes(name) ?? true;
const report = new Report(pace);

const PARTS: Record<string, (testbed: Testbed, report: Report, pace: Pace) => Promise<void>> = {
  site20k: (testbed) => realSite(testbed, report, pace, 20_000),
  site200k: (testbed) => realSite(testbed, report, pace, 200_000),
  sizes: throughput,
  logging,
  manyRedirects,
  taggedHits,
  cdnKeys,
  keptStatuses,
  precision,
  fleetLatency,
  stampede,
  flushCost,
  largeFlushes,
  largeFile,
  manyUrls,
};

for (const [name, part] of Object.entries(PARTS)) {
  if (!wanted(name)) continue;
  console.error(`${name}…`);
  await withTestbed((testbed) => part(testbed, report, pace));
}
console.log(report.markdown());
if (values.save) report.save();
