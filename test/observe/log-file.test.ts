import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { expect, test } from 'vitest';
import { LogFile } from '../../src/observe/log-file.ts';
import { folderWith } from '../support/files.ts';

test('a named pipe without a reader holds up neither opening nor reopening, and a later reader gets lines', async () => {
  const path = `${folderWith({})}/pipe`;
  execFileSync('mkfifo', [path]);
  const log = new LogFile(path);
  log.reopen();
  const reader = createReadStream(path, 'utf8');
  await once(reader, 'open');
  log.write('a line\n');
  expect(await once(reader, 'data')).toEqual(['a line\n']);
  await log.close();
  reader.destroy();
});
