import { expect, test } from 'vitest';
import { site } from '../../support/site.ts';

const html = (pages) => (request, response) =>
  response.writeHead(200, { 'Content-Type': 'text/html' }).end(pages[request.url] ?? `(${request.url})`);

const INCLUDES = 'Options +Includes\nAddOutputFilter INCLUDES .html';

test('includes mix a cached page with live parts, through the filter', async () => {
  const it = await site(INCLUDES, {
    farm: '/filter { { /type "allow" /url "*" } { /type "deny" /url "/secret*" } }',
    script: html({
      '/a.html': 'a<!--#include virtual="/live" -->b<!--#include virtual="/secret" -->',
      '/a.txt': '<!--#include virtual="/live" -->',
    }),
  });
  for (const headers of [{}, {}, { 'If-Modified-Since': 'Fri, 01 Jan 2100 00:00:00 GMT' }]) {
    const { text, headers: got } = await it.get('/a.html', headers);
    expect([text, got.etag]).toEqual(['a(/live)b[an error occurred while processing this directive]', undefined]);
  }
  expect((await it.get('/a.txt')).text).toContain('<!--#');
  expect(it.render.urls()).toEqual(['/a.html', '/live', '/live', '/live', '/a.txt']);
});

test('includes that multiply are bounded', async () => {
  const it = await site(INCLUDES, { script: html({ '/a.html': `x${'<!--#include virtual="a.html" -->'.repeat(5)}` }) });
  expect((await it.get('/a.html')).text.match(/x(?!\w{2} )/g)).toHaveLength(1001);
});
