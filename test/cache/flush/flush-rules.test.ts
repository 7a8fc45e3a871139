import { readdirSync, rmSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { anyText, loadText, scene } from '../../support/scene.ts';

const RULES = `/statfileslevel "4" /tagHeader "Tags" /flushRules {
  /xf { /handle '/xf/([^/]+)/.*' /outdate "/content/$1" }
  /map { /handle "/content/*" /delete "/sitemap.xml" }
  /chained { /handle "/sitemap.xml" /outdate "/" }
}`;
const BY_RULE = 'caching: a flush rule outdated it';
const tagging = (request, response) => {
  if (request.url.includes('tagged')) response.setHeader('Tags', '/nothing');
  if (request.url.includes('list')) response.setHeader('Tags', '/news/*');
};

test('/outdate reaches tagged pages and deeper statfiles, spares the rest, and outlasts a restart', async () => {
  const it = await scene({ cache: RULES, script: tagging });
  const paths = [
    '/content/a.html',
    '/content/a/en/deep/x.html',
    '/content/a/tagged.html',
    '/content/a/x.css',
    '/content/ab/x.html',
  ];
  await it.infos(...paths);
  await it.flush('/xf/a/header');
  expect(await it.infos(...paths)).toEqual([BY_RULE, BY_RULE, BY_RULE, 'cached', 'cached']);
  expect(new Set(await it.infos(...paths))).toEqual(new Set(['cached']));
  await it.flush('/xf/ab/header');
  await it.restart();
  expect(await it.infos(...paths)).toEqual(['cached', 'cached', 'cached', 'cached', BY_RULE]);
});

test('/outdate outlasts a cleanup of the empty files other than .stat', async () => {
  const it = await scene({ cache: RULES });
  await it.get('/content/a/x.html');
  await it.flush('/xf/a/header');
  await it.restart(() => {
    for (const name of readdirSync(it.docroot, { recursive: true })) {
      const stats = statSync(`${it.docroot}/${name}`);
      if (stats.isFile() && stats.size === 0 && !name.endsWith('.stat')) rmSync(`${it.docroot}/${name}`);
    }
  });
  expect(await it.infos('/content/a/x.html', '/content/a/x.html')).toEqual([BY_RULE, 'cached']);
});

test('/delete removes a file, and rules do not chain', async () => {
  const it = await scene({ cache: RULES });
  await it.infos('/sitemap.xml', '/other/x.html');
  await it.flush('/content/a/page');
  expect(await it.infos('/sitemap.xml', '/other/x.html')).toEqual(['caching', 'cached']);
});

test('a page that is outdated by a rule while it is fetched is not stored as fresh', async () => {
  const it = await scene({ cache: RULES });
  it.render.script = async () => {
    it.render.script = undefined;
    await it.flush('/xf/a/header');
  };
  expect(await it.infos('/content/a/x.html', '/content/a/x.html')).toEqual(['caching', BY_RULE]);
});

test('a tag that ends in /* hears of any flush below it', async () => {
  const it = await scene({ cache: RULES, script: tagging });
  await it.get('/list.html');
  await it.flush('/newsletter/a');
  expect(await it.infos('/list.html')).toEqual(['cached']);
  await it.flush('/news/2026/new-page');
  await it.restart();
  expect(await it.infos('/list.html')).toEqual(['caching: a tag was flushed']);
});

test.each([
  ['/flushRules { /a { /handle "/a/*" /outdate "/b/$1" } }', '/handle has no group $1'],
  ['/flushRules { /a { /handle "/a/*" } }', 'needs /outdate or /delete'],
  ['/statusTTL { /500 "1" }', '/500 is not a status that can be kept'],
  ['/cdn { /a { /type "fastly" } }', 'needs /url'],
])('%s is an error', (cache, message) => {
  expect(loadText(anyText({ cache })).diagnostics).toMatchObject([
    { severity: 'error', message: expect.stringContaining(message) },
  ]);
});

test('/stripIgnoredParams leaves only the parameters of the key in a fill', async () => {
  const only = (name) => `{ /0 { /type "allow" /glob "${name}" } }`;
  const it = await scene({
    cache: `/stripIgnoredParams "1" /ignoreUrlParams ${only('utm')} /keyUrlParams ${only('page')}`,
  });
  await it.infos('/a.html?utm=1', '/a.html?utm=1&page=2', '/a.html?utm=1&q=2');
  expect(it.render.urls()).toEqual(['/a.html', '/a.html?page=2', '/a.html?utm=1&q=2']);
});

test('a rule matches a handle that comes escaped', async () => {
  const cache = '/statfileslevel "2" /flushRules { /1 { /handle "/dam/café pics/*" /outdate "/content/site" } }';
  const it = await scene({ cache });
  await it.get('/content/site/a.html');
  await it.flush('/dam/caf%C3%A9%20pics/x.png');
  expect((await it.get('/content/site/a.html')).info).toBe('caching: a flush rule outdated it');
});
