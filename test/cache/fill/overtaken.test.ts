import { expect, test } from 'vitest';
import { collect, gate } from '../../support/http.ts';
import { scene } from '../../support/scene.ts';

const tagged = { cache: '/tagHeader "Tags"', script: (_, response) => void response.setHeader('Tags', '/part') };

/** Ten visitors, with a flush before each but the first, while the page is being rendered. */
async function crowd(it, path: string, handle: string) {
  const held = it.render.hold(path);
  const visits = [it.get(path)];
  await held.arrived;
  it.render.version = 2;
  while (visits.length < 10) {
    await it.flush(handle);
    visits.push(it.get(path));
  }
  await it.settle();
  held.open();
  return (await Promise.all(visits)).map(({ text }) => text.slice(-2));
}

test('flushes of other tags leave a fill shared, and it is stored fresh', async () => {
  const it = await scene(tagged);
  expect(await crowd(it, '/a.html', '/other')).toEqual(Array(10).fill('v1'));
  expect([it.render.seen.length, await it.infos('/a.html')]).toEqual([1, ['cached']]);
});

test('those who came after a flush of its tag share one new fill', async () => {
  const it = await scene(tagged);
  expect(await crowd(it, '/a.html', '/part')).toEqual(['v1', ...Array(9).fill('v2')]);
  expect(it.render.seen).toHaveLength(2);
});

test('within the grace period an overtaken fill stays shared, and is stored as stale', async () => {
  const it = await scene({ cache: '/gracePeriod "2" /statfileslevel "1"' });
  expect(await crowd(it, '/site/a.html', '/site/other')).toEqual(Array(10).fill('v1'));
  expect([(await it.get('/site/a.html')).text, it.render.seen.length]).toEqual(['/site/a.html v1', 1]);
  await it.restart(() => it.clock.advance(2100));
  expect((await it.get('/site/a.html')).text).toBe('/site/a.html v2');
});

test("a sibling site's flush leaves a download into a new folder shared", async () => {
  const rest = gate();
  const script = (_, response) => {
    response.write('x'.repeat(2_000_000));
    return rest.opened.then(() => response.end());
  };
  const it = await scene({ cache: '/statfileslevel "1"', script });
  const first = await it.open('/site/a.html');
  await it.flush('/other/a');
  const second = await it.open('/site/a.html');
  rest.open();
  await Promise.all([collect(first), collect(second)]);
  expect([it.render.seen.length, await it.infos('/site/a.html')]).toEqual([1, ['cached']]);
});
