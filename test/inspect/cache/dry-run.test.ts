import { expect, test } from 'vitest';
import { dryRun } from '../../../src/inspect/cache/dry-run.ts';
import { makeClosedFolder } from '../../support/fs-faults.ts';
import { scene } from '../../support/scene.ts';

test('a dry run fails rather than leave out the tagged pages of a folder that it cannot read', async () => {
  const script = (_, response) => void response.setHeader('Surrogate-Key', '/part');
  const it = await scene({ cache: '/tagHeader "Surrogate-Key"', script });
  await it.get('/closed/a.html');
  const headers = Object.entries({ 'CQ-Action': 'Activate', 'CQ-Handle': '/part' });
  const flush = () =>
    dryRun(it.server.configuration, { url: '/dispatcher/invalidate.cache', method: 'POST', headers }, []);
  expect((await flush()).outdated).toEqual([`${it.docroot}/closed/a.html`]);
  makeClosedFolder(`${it.docroot}/closed`);
  await expect(flush()).rejects.toThrow(`cannot read ${it.docroot}/closed (EACCES)`);
});
