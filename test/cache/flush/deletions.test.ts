import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { makeClosedFolder } from '../../support/fs-faults.ts';
import { scene } from '../../support/scene.ts';

test("a Delete of everything passes over the disk's lost+found, but not a cached folder of that name", async () => {
  const it = await scene();
  await it.infos('/a/b.css', '/lost+found/c.css');
  await it.flush('/', 'Delete');
  expect(existsSync(`${it.docroot}/lost+found`)).toBe(false);
  await it.get('/a/b.css');
  makeClosedFolder(`${it.docroot}/lost+found`);
  expect((await it.flush('/', 'Delete')).status).toBe(200);
  expect(['a', 'lost+found'].map((name) => existsSync(`${it.docroot}/${name}`))).toEqual([false, true]);
});
