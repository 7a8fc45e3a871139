import { expect, test } from 'vitest';
import { variableUsage } from '../../../src/site/expression/usage.ts';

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
