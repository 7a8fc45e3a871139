import { expect, test } from 'vitest';
import { site } from '../support/site.ts';

const deny = (opening: string) => `<${opening}>\nRequire all denied\n</${opening.split(' ')[0]}>`;

test.each([
  ['Directory /srv', [403, 403]],
  ['Directory /srv/www/', [403, 403]],
  ['Directory /srv/www/private', [200, 403]],
  ['Directory /srv/*/private', [200, 403]],
  ['DirectoryMatch private', [200, 403]],
  ['Directory /srv/www2', [200, 200]],
  ['Directory /srv/ww', [200, 200]],
])('<%s> applies by where it is to the document root', async (opening, statuses) => {
  const it = await site(`DocumentRoot /srv/www\n${deny(opening)}`);
  expect([(await it.get('/a.html')).status, (await it.get('/private/a.html')).status]).toEqual(statuses);
});
