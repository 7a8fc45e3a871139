import { mkdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { listCache } from '../../../src/inspect/cache/list-cache.ts';
import { before, failWith } from '../../support/fs-faults.ts';
import { scene } from '../../support/scene.ts';

test('a folder that cannot be read fails the list, unless it is lost+found', async () => {
  const it = await scene();
  await it.get('/a.css');
  const paths = () => [...listCache(it.server.configuration, '*')].map(({ path }) => path);
  before('readdirSync', (folder) => /\/(?:lost\+found|closed)$/.test(folder) && failWith('EACCES'));
  mkdirSync(`${it.docroot}/lost+found`);
  expect(paths()).toEqual(['/a.css']);
  mkdirSync(`${it.docroot}/closed`);
  expect(paths).toThrow('EACCES');
});
