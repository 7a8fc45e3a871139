import { expect, test } from 'vitest';
import { site } from '../../support/site.ts';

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
