import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { LogFile } from '../../src/observe/log-file.ts';
import { folderWith } from '../support/files.ts';
import { until } from '../support/http.ts';

test.each([
  ['a line', 1],
  ['more than the backlog holds', 9000],
])('a named pipe holds nothing up without a reader, and one that comes after %s gets new lines', async (_, lines) => {
  const path = `${folderWith({})}/pipe`;
  execFileSync('mkfifo', [path]);
  const log = new LogFile(path);
  log.reopen();
  for (let count = 0; count < lines; count++) log.write(`${'x'.repeat(1023)}\n`);
  await setImmediate();
  let hasNewLine = false;
  const reader = createReadStream(path, 'latin1').on('data', (text) => {
    hasNewLine ||= text.includes('new');
  });
  await once(reader, 'open');
  await until(() => {
    log.write(`new${'x'.repeat(3000)}\n`);
    return hasNewLine;
  });
  const ended = once(reader, 'end');
  await log.close();
  await expect(ended).resolves.toEqual([]);
});
