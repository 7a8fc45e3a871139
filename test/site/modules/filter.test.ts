import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { site } from '../../support/site.ts';

const html = (pages) => (request, response) =>
  response.writeHead(200, { 'Content-Type': 'text/html' }).end(pages[request.url] ?? `(${request.url})`);

test('DEFLATE compresses a cached page, whose tag still gets a 304', async () => {
  const it = await site('SetOutputFilter DEFLATE', { script: html({ '/a.html': 'text '.repeat(99) }) });
  await it.get('/a.html');
  const { bytes, headers } = await it.get('/a.html', { 'Accept-Encoding': 'gzip' });
  expect(gunzipSync(bytes)).toHaveLength(495);
  expect((await it.get('/a.html', { 'Accept-Encoding': 'gzip', 'If-None-Match': headers.etag })).status).toBe(304);
});

const pages = (page: string) => ({ script: ({ url }, response) => url === '/page.html' && response.end(page) });

test('a substitution applies to hits too, across the chunks of a large page', async () => {
  const page = `${'x'.repeat(99)} old\n`.repeat(5000);
  const it = await site('AddOutputFilterByType SUBSTITUTE text/html\nSubstitute s/old/new/', pages(page));
  for (const headers of [{}, { Range: 'bytes=0-9' }])
    expect((await it.get('/page.html', headers)).text).toBe(page.replaceAll('old', 'new'));
  expect(it.render.urls()).toHaveLength(1);
});

test.each([
  ['a lazy group', '/content/site/(.*?)\\.html'],
  ['look-around', '/content/(?!dam/)site/([^,]*)\\.html'],
])('a substitution with %s changes all of a line of megabytes', async (_, pattern) => {
  const page = '{"a":"/content/site/en/a.html"},'.repeat(100_000);
  const rules = `SetOutputFilter SUBSTITUTE\nSubstituteMaxLineLength 10m\nSubstitute s#${pattern}#/$1#`;
  const it = await site(rules, pages(page));
  expect((await it.get('/page.html')).text === '{"a":"/en/a"},'.repeat(100_000)).toBe(true);
});

test('a line that is too long breaks the answer off, and the log says why', async () => {
  const it = await site(
    'SetOutputFilter SUBSTITUTE\nSubstituteMaxLineLength 9\nSubstitute s/a/b/',
    pages('a'.repeat(10)),
  );
  await expect(it.get('/page.html')).rejects.toThrow();
  expect(it.log.join()).toContain('/page.html: a line is over SubstituteMaxLineLength');
});
