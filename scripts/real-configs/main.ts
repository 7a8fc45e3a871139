// Runs a folder of real configurations, listed in its SOURCES.tsv:  npm run test:configs -- <folder>
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describeError } from '../../src/base/errors.ts';
import { checkExpectation, checkMainJob } from './any-files.ts';
import { PROJECT_CHECKS } from './projects.ts';

const folder = process.argv[2];
if (folder === undefined) throw new Error('name the folder that holds SOURCES.tsv');
const results = { passed: 0, failed: 0 };

async function check(name: string, run: () => unknown): Promise<void> {
  try {
    await run();
    results.passed++;
    console.log(`ok    ${name}`);
  } catch (error) {
    results.failed++;
    console.log(`FAIL  ${name}\n${describeError(error)}`);
  }
}

for (const row of readFileSync(join(folder, 'SOURCES.tsv'), 'utf8').trim().split('\n').slice(1)) {
  const [name = '', , , , anyFile = '', , expectation = ''] = row.split('\t');
  await check(`${name}: ${expectation}`, () => checkExpectation(join(folder, name, anyFile), expectation));
}
await check('wknd-cloud: its dispatcher.any serves, filters, caches and flushes', () => checkMainJob(folder));
for (const [name, run] of Object.entries(PROJECT_CHECKS))
  await check(`${name}: the whole folder serves`, () => run(join(folder, name)));

console.log(`configs: ${results.passed} passed, ${results.failed} failed`);
process.exitCode = results.failed > 0 ? 1 : 0;
