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
