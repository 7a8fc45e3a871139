import { expect, test } from 'vitest';
import { site } from '../../support/site.ts';

test.each([
  ['^/admin', '/%61dmin', true],
  ['^/jcr:system', '/jcr%3Asystem', true],
  ['^/public/', '/public/../admin', false],
  ['^/public/[\\w%./]+$', '/public/%2e%2e/admin', false],
  ['^/(?!jcr:system)', '/jcr%3Asystem', false],
  ['%3C', '/a%3Cb', true],
])('SetEnvIf Request_URI %s matches %s: %s', async (pattern, path, matches) => {
  const it = await site(`SetEnvIf Request_URI "${pattern}" FOUND\nHeader set X-Found 1 env=FOUND`);
  const { status, headers } = await it.get(path);
  expect([status, 'x-found' in headers]).toEqual([200, matches]);
});
