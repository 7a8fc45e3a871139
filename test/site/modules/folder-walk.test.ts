import { symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { site } from '../../support/site.ts';

const STATIC = 'DocumentRoot ${FOLDER}/www\n<Location />\nSetHandler none\n</Location>\n';
const directory = (path: string, text: string) => `<Directory \${FOLDER}/www${path}>\n${text}\n</Directory>\n`;

test.each([
  ['.acl', `AccessFileName .acl\n${directory('', 'AllowOverride All')}`, 403],
  ['.htaccess', `AccessFileName .acl\n${directory('', 'AllowOverride All')}`, 200],
  ['.htaccess', directory('', 'AllowOverrideList Require\nAllowOverride None'), 403],
  ['.htaccess', directory('', 'AllowOverride All') + directory('/a/b', 'AllowOverride None'), 403],
  ['.htaccess', directory('', 'AllowOverride All') + directory('/a', 'AllowOverride None'), 200],
  ['.htaccess', directory('/a/b', 'AllowOverride All'), 200],
  ['.htaccess', directory('', 'AllowOverride All') + directory('/a/*', 'AllowOverride None'), 403],
  ['.htaccess', directory('/*', 'AllowOverride All'), 403],
  ['.htaccess', directory('', 'AllowOverride None AuthConfig'), 403],
])('a file below %s with %j gets %i', async (name, rules, status) => {
  const it = await site(STATIC + rules, { files: { [`www/a/${name}`]: '', 'www/a/b/c.txt': 'c' } });
  expect((await it.get('/a/b/c.txt')).status).toBe(status);
  expect((await it.send('/a/b/c.txt', { method: 'OPTIONS' })).status).toBe(status);
});

test.each([
  [directory('/a', 'Options -FollowSymLinks') + directory('/a/link', 'Options +FollowSymLinks'), 403],
  [directory('/a/link', 'Options -FollowSymLinks'), 200],
  [directory('', 'Options +SymLinksIfOwnerMatch -FollowSymLinks'), 200],
  [directory('', 'Options None'), 403],
])('a link is judged by the folder that holds it: %j gets %i', async (rules, status) => {
  const it = await site(STATIC + rules, { files: { 'www/a/.keep': '', 'www/b/c.txt': 'c' } });
  symlinkSync('../b', `${it.folder}/www/a/link`);
  expect((await it.get('/a/link/c.txt')).status).toBe(status);
});
