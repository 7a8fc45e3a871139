import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { CacheClock } from '../../../src/cache/cache-clock.ts';
import { FlushMatcher } from '../../../src/cache/flush/matcher.ts';
import { planFlush } from '../../../src/cache/flush/plan.ts';
import { pruneTags, tagFolder } from '../../../src/cache/flush/tags.ts';
import { RECHECK_MS } from '../../../src/cache/layout/disk.ts';
import { slotFor } from '../../../src/cache/layout/slot.ts';
import { Store } from '../../../src/cache/store/store.ts';
import { HeaderList } from '../../../src/http/headers.ts';
import { canonicalize } from '../../../src/http/url.ts';
import { explainRequest } from '../../../src/inspect/explain/explain.ts';
import { run } from '../../support/cli.ts';
import { ALL, anyText, scene } from '../../support/scene.ts';
import { twoWorkers } from '../../support/workers.ts';

const BY_TAG = 'caching: a tag was flushed';
const TAGS = {
  '/a.html': '/parts/menu /parts/caf%C3%A9',
  '/b.html': '/parts/menu/item, product-7',
  '/c.html': '/other',
};
const PAGES = ['/a.html', '/b.html', '/c.html', '/untagged.html'];
const tagged = {
  cache: '/tagHeader "Surrogate-Key"',
  script: (request, response) => void response.setHeader('Surrogate-Key', TAGS[request.url] ?? ''),
};
const STALE = 'caching: stat file is more recent';

test.each([
  ['', undefined],
  ['/headers { "Surrogate-Key" }', '/other'],
])('visitors see tags only if /headers lists them: %j', async (more, expected) => {
  const script = (_, response) => void response.setHeader('Surrogate-Key', '/other');
  const it = await scene({ script, cache: `${tagged.cache} ${more}` });
  for (const path of ['/c.html', '/c.html', '/c.html?uncached'])
    expect((await it.get(path)).headers['surrogate-key']).toBe(expected);
});

test.each([
  ['Activate', '/parts/menu', [BY_TAG, 'cached', 'cached', STALE]],
  ['Deactivate', '/parts/menu', [BY_TAG, BY_TAG, 'cached', STALE]],
  ['Delete', '/parts/men', ['cached', 'cached', 'cached', STALE]],
  ['Activate', Buffer.from('/parts/café').toString('latin1'), [BY_TAG, 'cached', 'cached', STALE]],
  ['Activate', '/product-7', ['cached', BY_TAG, 'cached', STALE]],
  ['Activate', '/c', ['cached', 'cached', 'caching', STALE]],
])('%s %s outdates the pages with that tag, also across a restart', async (action, handle, expected) => {
  const it = await scene(tagged);
  await it.infos(...PAGES, ...PAGES);
  await it.flush(handle, action);
  it.clock.advance(1);
  await it.restart();
  expect(await it.infos(...PAGES)).toEqual(expected);
  expect(await it.infos(...PAGES)).toEqual(Array(4).fill('cached'));
});

test('tags hold across workers', async () => {
  const it = await twoWorkers(tagged);
  const texts = () =>
    Promise.all(['/a.html', '/a.html', '/c.html', '/c.html'].map(async (path) => (await it.get(path)).text.slice(-2)));
  await texts();
  await texts();
  it.render.version = 2;
  await it.flush('/parts/menu');
  expect(await texts()).toEqual(['v2', 'v2', 'v1', 'v1']);
});

test.each([
  ['/parts/menu', BY_TAG],
  ['/unrelated', 'cached'],
])('a flush of %s while the page is being rendered leaves it: %s', async (handle, info) => {
  const it = await scene(tagged);
  const held = it.render.hold('/a.html');
  const visit = it.get('/a.html');
  await held.arrived;
  await it.flush(handle);
  held.open();
  await visit;
  expect(await it.infos('/a.html')).toEqual([info]);
});

test('a flush farm above reaches the tags of the sites below', async () => {
  const any = (ports) =>
    anyText({ ports, cache: `${tagged.cache} /docroot "docroot/site"` }).replace(
      /\}\s*$/,
      '/flush { /virtualhosts { "flush" } /cache { /docroot "docroot" } } }',
    );
  const it = await scene({ any, script: tagged.script });
  await it.infos('/a.html', '/c.html');
  await it.flush('/site/parts/menu', 'Activate', { Host: 'flush' });
  expect(await it.infos('/a.html', '/c.html')).toEqual([BY_TAG, 'cached']);
});

test('a flush is not lost when the record of tags is pruned, removed, or switched off for a while', async () => {
  const it = await scene(tagged);
  const loses = async (lose) => {
    await it.infos('/a.html', '/a.html');
    await lose();
    it.clock.advance(1000);
    expect(await it.infos('/a.html', '/a.html')).toEqual([BY_TAG, 'cached']);
  };
  await loses(async () => {
    for (const handle of ['/parts/menu', '/1', '/2', '/3']) await it.flush(handle);
    const pruning = pruneTags(it.docroot, it.clock, 2);
    await it.clock.waiting(RECHECK_MS);
    it.clock.advance(RECHECK_MS);
    await pruning;
    expect(readdirSync(tagFolder(it.docroot)).length).toBeLessThan(2 + 4 * 3);
  });
  await loses(() => it.flush('/parts/menu').then(() => rmSync(`${it.docroot}/.dispatchd`, { recursive: true })));
  await loses(async () => {
    for (const cache of ['', tagged.cache]) {
      writeFileSync(it.entry, anyText({ ports: [it.render.port], cache }));
      // A start that knew the earlier settings would make the whole docroot stale. This one has only the tags to go by.
      await it.restart(() => rmSync(`${it.docroot}/.dispatchd/invalidation`));
      if (cache === '') await it.flush('/parts/menu');
    }
  });
});

test('explain and --dry-run know about tags and variants', async () => {
  const it = await scene({ ...tagged, cache: `${tagged.cache} /keyUrlParams ${ALL}` });
  await it.infos(...PAGES, '/c.html?p=1');
  const { stdout } = await run([
    'flush',
    'localhost:1',
    '/parts',
    '/c',
    '--action',
    'Delete',
    '--resource-only',
    '--dry-run',
    '--config',
    it.entry,
  ]);
  expect(stdout.replaceAll(it.docroot, '').match(/^ {2}.*/gm)).toEqual([
    '  outdate by tag /a.html',
    '  outdate by tag /b.html',
    '  delete /c.html',
    '  delete /c.html.dispatchd/',
  ]);
  const cacheOf = async (url: string) => (await explainRequest(it.server.configuration, { url }, it.clock)).cache;
  expect(await cacheOf('/a.html')).toMatchObject({ tags: ['/parts/menu', '/parts/café'], statfile: null });
  expect(await cacheOf('/c.html?p=1')).toMatchObject({ variant: 'p=1', state: 'fresh' });
});

test.each([
  ['a statfile', '/untagged.html'],
  ['a tag', '/a.html'],
])('a second flush of %s does not open /staleWhileRevalidate again', async (_, path) => {
  const it = await scene({ ...tagged, cache: `${tagged.cache} /staleWhileRevalidate "30"` });
  await it.get(path);
  it.render.version = 2;
  await it.flush('/parts/menu');
  it.clock.advance(31_000);
  await it.flush('/parts/menu');
  expect((await it.get(path)).text).toBe(`${path} v2`);
});

test('a page that is looked at in the middle of a flush of its tag is stale after it', async () => {
  const it = await scene(tagged);
  await it.get('/a.html');
  await it.flush('/unrelated');
  const { cache } = it.server.configuration.dispatchers[0].farms[0];
  const [store, slot] = [new Store(new CacheClock(it.clock), 1e6), slotFor(cache, canonicalize('/a.html'))];
  const reason = () => store.lookUp(slot, HeaderList.EMPTY).reason;
  expect(reason()).toBe('cached');
  it.clock.advance(900);
  await it.flush('/parts/menu');
  expect(reason()).toBe('cached');
  const plan = planFlush(cache, { action: 'Activate', handle: '/parts/menu', resourceOnly: false }, [], [cache]);
  store.flushed([new FlushMatcher(plan)], it.clock.now());
  expect(reason()).toBe('tag');
});
