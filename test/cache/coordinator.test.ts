import { mkdirSync, utimesSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { planOutdateAll } from '../../src/cache/flush/plan.ts';
import { staleBeforeFile } from '../../src/cache/layout/slot.ts';
import { FakeClock } from '../support/clock.ts';
import { cluster } from '../support/cluster.ts';
import { startRender, until } from '../support/http.ts';
import { anyText, loadText } from '../support/scene.ts';

test('a docroot that cannot be marked as stale is stale for every worker, also one that starts later', async () => {
  const render = await startRender();
  const { configuration, folder } = loadText(anyText({ ports: [render.port] }));
  const { workers, coordinator, addWorker, stop } = await cluster(configuration, new FakeClock());
  onTestFinished(stop);
  for (const path of ['/a.css', '/b.css']) await workers[0].get(path);
  render.version = 2;
  // Not even root can touch a folder as a file. Its old date outdates nothing.
  const docroot = `${folder}/docroot`;
  mkdirSync(staleBeforeFile(docroot));
  utimesSync(staleBeforeFile(docroot), 1000, 1000);
  expect((await coordinator.flush(planOutdateAll(docroot))).problem).toContain('EISDIR');
  expect((await workers[1].get('/a.css')).text).toBe('/a.css v2');
  expect((await (await addWorker()).get('/b.css')).text).toBe('/b.css v2');
});

test('a worker that is stuck is killed before a pause begins', async () => {
  const { configuration, folder } = loadText(anyText());
  const clock = new FakeClock();
  const { coordinator, stop } = await cluster(configuration, clock);
  onTestFinished(stop);
  const events = [];
  coordinator.join({ send() {}, kill: () => events.push('killed') });
  const pausing = coordinator.whilePaused([`${folder}/docroot`], async () => events.push('paused'));
  await until(() => {
    if (events.length === 0) clock.advance(100);
    return events.length > 0;
  });
  await pausing;
  expect(events).toEqual(['killed', 'paused']);
});
