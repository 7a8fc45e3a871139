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
