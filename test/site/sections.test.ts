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

const FILES = { 'www/index.html': '', 'www/a.txt': '', 'www/b/c.txt': '' };

test.each([
  ['denied', 'granted', 'FollowSymLinks', [403, 200, 403, 301, 200]],
  ['denied', 'granted', 'None', [403, 403, 403, 301, 200]],
  ['denied', 'granted', 'FollowSymLinks SymLinksIfOwnerMatch', [403, 403, 403, 301, 200]],
  ['granted', 'denied', 'None', [403, 403, 403, 403, 403]],
])('with a folder %s and folder/* %s, under Options %s', async (outer, inner, options, statuses) => {
  const it = await site(
    `DocumentRoot \${FOLDER}/www\n<Location />\nSetHandler none\n</Location>
    <Directory \${FOLDER}/www>\nOptions ${options}\nRequire all ${outer}\n</Directory>
    <Directory \${FOLDER}/www/*>\nRequire all ${inner}\n</Directory>`,
    { files: FILES },
  );
  const answers = await Promise.all(['/', '/a.txt', '/none.txt', '/b', '/b/c.txt'].map((path) => it.get(path)));
  expect(answers.map(({ status }) => status)).toEqual(statuses);
});
