import { expect, test } from 'vitest';
import { listCache } from '../../../src/inspect/cache/list-cache.ts';
import { makeClosedFolder } from '../../support/fs-faults.ts';
import { scene } from '../../support/scene.ts';

async function pathsBeside(closed: string) {
  const it = await scene();
  await it.get('/a.css');
  makeClosedFolder(`${it.docroot}/${closed}`);
  return [...listCache(it.server.configuration, '*')].map(({ path }) => path);
}

test('a lost+found that is closed to us is passed over', async () => {
  expect(await pathsBeside('lost+found')).toEqual(['/a.css']);
});

test('any other folder that cannot be read fails the list', async () => {
  await expect(pathsBeside('closed')).rejects.toThrow('EACCES');
});
