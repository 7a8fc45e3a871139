import { expect, test } from 'vitest';
import { planOutdateAll } from '../../../src/cache/flush/plan.ts';
import { FakeClock } from '../../support/clock.ts';
import { cluster } from '../../support/cluster.ts';
import { until } from '../../support/http.ts';
import { anyText, loadText } from '../../support/scene.ts';

test('the time in which a worker compiles does not count towards its limit for a flush', async () => {
  const clock = new FakeClock();
  const { configuration, folder } = loadText(anyText());
  const it = await cluster(configuration, clock);
  const [received, killed] = [[], []];
  const slow = { isCompiling: true, send: (message) => received.push(message), kill: (why) => killed.push(why) };
  it.coordinator.join(slow);
  const flushed = it.coordinator.flush(planOutdateAll(`${folder}/docroot`));
  await until(() => received.some(({ type }) => type === 'flush-begins'));
  for (const worker of it.workers) await worker.send('*', { method: 'OPTIONS' });
  clock.run(60_000);
  slow.isCompiling = false;
  clock.run(4000);
  expect(killed).toEqual([]);
  clock.run(1000);
  expect(killed).toHaveLength(1);
  await flushed;
  await it.stop();
});
