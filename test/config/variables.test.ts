import { expect, test } from 'vitest';
import { parseEnvFile } from '../../src/config/variables.ts';

test.each([
  '\tA=1\n  B=2',
  '\texport A=1\nexport\tB=2',
  'export  A = 1\nB=\t2\t',
  'A=1\t# one\r\nB="2" # two\r\n',
  '=====\nA=1\n =x\nB=2',
  'if [ "$X" = "y" ] ; then\n\tA=1\nfi\nunset X # C=3\n #D=4\nB=2',
])('an --env-file of %j sets A and B alone', (text) => {
  expect(parseEnvFile(text)).toEqual({ A: '1', B: '2' });
});

test('a value may be empty, and in quotes it keeps its blanks and its #', () => {
  expect(parseEnvFile('A=\nB=" a # b\t"\nC= # none')).toEqual({ A: '', B: ' a # b\t', C: '' });
});

test('a quote that is never closed is part of the value', () => {
  expect(parseEnvFile('A="a\nB=2')).toEqual({ A: '"a', B: '2' });
});
