import { rmSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { run } from '../../support/cli.ts';
import { until } from '../../support/http.ts';
import { scene } from '../../support/scene.ts';

const ASSET = '/dam/a.png';
const RENDITION = '/dam/a.png/_jcr_content/renditions/small.png';
const QUERY = `/graphql/execute.json/site/list;filter=${'x'.repeat(600)}.json`;
const STALE = 'caching: stat file is more recent';

test.each([
  [
    [ASSET, RENDITION],
    [ASSET, '/dam/a.png.dir.dispatchd/_jcr_content/renditions/small.png'],
  ],
  [
    [RENDITION, ASSET],
    ['/dam/a.png.body.dispatchd', RENDITION],
  ],
])('a file and a folder of one name are both cached, and both flushed: %j', async (paths, files) => {
  const it = await scene();
  await it.infos(...paths);
  await it.restart();
  for (const path of paths) expect(await it.get(path)).toMatchObject({ info: 'cached', text: `${path} v1` });
  expect([it.cached(), (await it.get(ASSET)).headers['content-type']]).toEqual([files, 'image/png']);
  await it.flush(ASSET);
  expect([it.cached(), await it.infos(...paths)]).toEqual([[], ['caching', 'caching']]);
});

test('a page and its suffix go by the statfile, under either name', async () => {
  const it = await scene({ cache: '/statfileslevel "3"' });
  const paths = ['/c/a.html', '/c/a.html/x.html', '/c/b.html/x.html', '/c/b.html'];
  await it.infos(...paths);
  await it.flush('/c/a.html/other');
  await it.flush('/c/b.html/other');
  expect(await it.infos(...paths)).toEqual(Array(4).fill(STALE));
});

test('a copy under a reserved name does not come back when the clash ends and starts again', async () => {
  const it = await scene();
  await it.infos('/a.css/x.css', '/a.css');
  it.render.version = 2;
  await it.flush('/a.css', 'Delete');
  await it.infos('/a.css/x.css');
  expect((await it.get('/a.css')).text).toBe('/a.css v2');
});

test.each([
  [QUERY, '/graphql'],
  [`/${'é'.repeat(130)}.css`, `/${'é'.repeat(130)}`],
  [`/${'d'.repeat(300)}/a.css`, `/${'d'.repeat(300)}/a`],
  [`/a.${'s'.repeat(243)}.css`, '/a'],
])('a name too long for the disk is cached, apart from its neighbours, and flushed (%#)', async (path, handle) => {
  const it = await scene();
  const [url, neighbour] = [encodeURI(path), encodeURI(path.replace(/\.\w+$/, '2$&'))];
  expect(await it.infos(url, neighbour, url)).toEqual(['caching', 'caching', 'cached']);
  await it.flush(encodeURI(handle), 'Delete');
  expect(await it.infos(url)).toEqual(['caching']);
});

test('no URL reaches a reserved name', async () => {
  const it = await scene();
  await it.infos(RENDITION, ASSET);
  expect((await it.get('/dam/a.png.body.dispatchd')).text).toBe('/dam/a.png.body.dispatchd v1');
});

test('explain and --dry-run find a file under a reserved name', async () => {
  const it = await scene();
  await it.infos(RENDITION, ASSET);
  expect((await run(['explain', it.entry, ASSET])).stdout).toContain('a.png.body.dispatchd');
  const { stdout } = await run(['flush', 'localhost:1', ASSET, '--dry-run', '--config', it.entry]);
  expect(stdout).toContain('a.png.body.dispatchd');
});

test('files under reserved names are evicted like the rest', async () => {
  const it = await scene({ cache: '/maxSize "200K"', script: (_, response) => response.end('x'.repeat(20_000)) });
  for (let index = 0; index < 30; index++) await it.get(`/${index}${'n'.repeat(300)}.css`);
  await until(
    () =>
      it.cached().reduce((sum, name) => sum + (statSync(it.docroot + name, { throwIfNoEntry: false })?.size ?? 0), 0) <=
      200 * 1024,
  );
  expect(it.cached().length).toBeGreaterThan(3);
});

test('a folder under a reserved name has its own statfile, and outlives an Activate of its handle', async () => {
  const it = await scene({ cache: '/statfileslevel "2"' });
  await it.infos('/c/shop.com', '/c/shop.com/en.html');
  await it.flush('/c/other/page');
  expect(await it.infos('/c/shop.com/en.html')).toEqual(['cached']);
  await it.flush('/c/shop.com/nav');
  rmSync(`${it.docroot}/c/shop.com`);
  await it.infos('/c/shop.com/de.html');
  expect(await it.infos('/c/shop.com/en.html')).toEqual([STALE]);
  await it.infos('/c/a.b', '/c/a.b/child.css');
  await it.flush('/c/a.b');
  expect(it.cached()).toContain('/c/a.b.dir.dispatchd/child.css');
});
