import { expect, test } from 'vitest';
import { variableUsage } from '../../../src/site/expression/usage.ts';
import { site } from '../../support/site.ts';

test('setting a variable does not count as reading it', () => {
  const isRead = variableUsage([
    { name: 'SetEnv', text: 'plain 1' },
    { name: 'RewriteRule', text: '^ - [L,E=flagged:%{ENV:source},env=!removed,E=logged]' },
    { name: 'CustomLog', text: 'log common env=logged' },
  ]);
  expect(['plain', 'flagged', 'removed', 'source', 'logged'].filter(isRead)).toEqual(['source', 'logged']);
});

test.each(['%{v:$1}', '%{v:%{HTTP:X}}', '%{reqenv:$1}', '%{ENV:%1}', "v(req('X'))", 'env($1)'])(
  '%s may read any variable',
  (text) => {
    expect(variableUsage([{ name: 'RewriteCond', text }])('blocked')).toBe(true);
  },
);

test.each([
  ['is-bad', '%{reqenv:is\\-bad}'],
  ['is-bad', '%{reqenv:is\\55bad}'],
  ["is'bad", "reqenv('is\\'bad')"],
])('an access rule sees %s when it reads it as %s', async (name, read) => {
  const it = await site(`RewriteEngine On
    RewriteRule ^/closed - [E=${name}:1]
    <Location />\nRequire expr ${read} != '1'\n</Location>`);
  expect([(await it.get('/closed.html')).status, (await it.get('/open.html')).status]).toEqual([403, 200]);
});

test('a name with a quote counts as read, since its reader must escape the quote', () => {
  expect(variableUsage([{ name: 'Header', text: 'set X "%{a\\"b}e"' }])('a"b')).toBe(true);
});
