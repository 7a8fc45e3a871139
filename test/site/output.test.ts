import { readFileSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { site } from '../support/site.ts';

const INCLUDES = '<Location />\nOptions +Includes\nAddOutputFilter INCLUDES .html\n</Location>';
const pages = (page: string) => ({ script: ({ url }, response) => url === '/page.html' && response.end(page) });

test.each([
  '<!--#if expr="$a = b" -->secret<!--#else -->other<!--#endif -->',
  `<!--#if expr="-e '/'" -->secret<!--#endif -->`,
  '<!--#printenv -->',
])('a page learns nothing of the machine, and a condition that cannot be judged shows no branch: %s', async (page) => {
  const it = await site(`${INCLUDES}\nSSIErrorMsg failed`, pages(page));
  expect((await it.get('/page.html')).text).toBe('failed');
});

test('a range or a condition is judged by the assembled page', async () => {
  const it = await site(
    INCLUDES,
    pages('<!--#include virtual="/a-part-with-a-long-name.css?and=a-query-that-is-longer-still" -->'),
  );
  const { text } = await it.get('/page.html');
  for (const headers of [{ Range: 'bytes=5-' }, { Range: 'bytes=500-' }, { 'If-None-Match': '"a"' }])
    expect(await it.get('/page.html', headers)).toMatchObject({ status: 200, text });
  expect((await it.get('/plain.css', { Range: 'bytes=500-' })).status).toBe(416);
});

test('a substitution applies to hits too, across the chunks of a large page', async () => {
  const page = `${'x'.repeat(99)} old\n`.repeat(5000);
  const it = await site('AddOutputFilterByType SUBSTITUTE text/html\nSubstitute s/old/new/', pages(page));
  for (const headers of [{}, { Range: 'bytes=0-9' }])
    expect((await it.get('/page.html', headers)).text).toBe(page.replaceAll('old', 'new'));
  expect(it.render.urls()).toHaveLength(1);
});

test('every hit is logged under a condition on the response, and a field only for its statuses', async () => {
  const it = await site('CustomLog ${FOLDER}/a.log "%404{Host}i %!404m" "expr=%{CONTENT_TYPE} =~ /html/"');
  for (let sent = 0; sent < 20; sent++) await it.infos('/a.html', '/a.css');
  await it.server.stop();
  expect(readFileSync(`${it.folder}/a.log`, 'utf8')).toBe('- GET\n'.repeat(20));
});

test("a header made from one visitor's cookie reaches no other", async () => {
  const it = await site('SetEnvIf Cookie "id=(.*)" ID=$1\nHeader set X-Id %{ID}e env=ID');
  const ids = [];
  for (const headers of [{ Cookie: 'id=a' }, { Cookie: 'id=a' }, { Cookie: 'id=b' }, {}])
    ids.push((await it.get('/a.html', headers)).headers['x-id']);
  expect(ids).toEqual(['a', 'a', 'b', undefined]);
});

test('the Dispatcher header goes no further', async () => {
  const it = await site('', { script: (_, response) => void response.setHeader('Dispatcher', 'no-cache') });
  for (const path of ['/a.html', '/a?q']) expect((await it.get(path)).headers.dispatcher).toBeUndefined();
});

test('LimitRequestLine raises the limit for its own host only', async () => {
  const it = await site(
    '<VirtualHost *>\nServerName a\n</VirtualHost>\n<VirtualHost *>\nServerName b\nLimitRequestLine 16000\n</VirtualHost>',
  );
  const status = async (Host: string, bytes: number) => (await it.get(`/a?${'x'.repeat(bytes)}`, { Host })).status;
  expect([await status('a', 10_000), await status('b', 10_000), await status('b', 16_000)]).toEqual([414, 200, 414]);
});

test('a persisted query with + does not share its file with one that has %2B', async () => {
  const it = await site('');
  for (const query of ['%2B41', '+41', '%2B41', '+41'])
    expect((await it.get(`/q%3Bphone%3D${query};.json`)).text).toBe(`/q%3Bphone%3D${query};.json v1`);
  expect(it.render.seen).toHaveLength(2);
});

test('without FollowSymLinks, a link to a static file is refused', async () => {
  const it = await site('Alias /files ${FOLDER}/files\n<Location /files>\nSetHandler none\nOptions None\n</Location>', {
    files: { 'files/a.txt': 'a' },
  });
  symlinkSync('a.txt', `${it.folder}/files/link.txt`);
  expect([(await it.get('/files/a.txt')).status, (await it.get('/files/link.txt')).status]).toEqual([200, 403]);
});
