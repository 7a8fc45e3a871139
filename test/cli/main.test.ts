import { expect, test } from 'vitest';
import { run } from '../support/cli.ts';

test.each([
  [[]],
  [['chek']],
  [['serve']],
  [['serve', 'x', '--listen', 'nowhere']],
  [['serve', 'x', '--log-level', 'loud']],
  [['check', 'x', '--nope']],
])('wrong usage exits with 2: %j', async (args) =>
  expect(await run(args)).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/^dispatchd: .*\nSee dispatchd --help.\n$/),
  }),
);

test('a misspelt flag gets a suggestion', async () => {
  expect(await run(['check', 'x', '--rendr', 'a:1'])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('Did you mean --render?'),
  });
});
