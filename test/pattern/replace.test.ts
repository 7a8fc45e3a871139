import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { compilePcre } from '../../src/pattern/pcre.ts';
import { NOT_BEGUN, replaceSome } from '../../src/pattern/replace.ts';

function inSteps(pattern: string, text: string, template: string) {
  const steps = compilePcre(pattern).replaceAllInSteps(text, template);
  for (let step = steps.next(); ; step = steps.next()) if (step.done) return step.value;
}

const PATTERNS = ['a', 'a*', '(a+)b', '^a', '\\ba', '(a.*?)c', '(.*)b', '(a|b)+', '(?<=a)(b)', '(a)\\1', 'c$'];

test('a long text is replaced as V8 would do it in one go', () => {
  const texts = fc.string({ unit: fc.constantFrom('a', 'b', 'c', ' '), minLength: 3, maxLength: 30 });
  fc.assert(
    fc.property(fc.constantFrom(...PATTERNS), texts, (pattern, unit) => {
      const text = `${unit} c`.repeat(900);
      const expected = text.replace(new RegExp(pattern, 'g'), (all) => `<${all}>`);
      expect(inSteps(pattern, text, '<$0>') === expected).toBe(true);
    }),
    { seed: 1, numRuns: 60 },
  );
});

test.each(['a', '(a.*?)b', 'a(?=b)'])('other work may run between the matches of %s in a long text', (pattern) => {
  let now = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 10));
  onTestFinished(() => clock.mockRestore());
  const steps = compilePcre(pattern).replaceAllInSteps(`ab${' '.repeat(1000)}`.repeat(5), 'X');
  expect([...steps].length).toBeGreaterThanOrEqual(5);
});

test('in a long text, an optional group may match the empty text', () => {
  expect(inSteps('a(.*?)?b', `ab ab${' '.repeat(5000)}`, 'X').trim()).toBe('X X');
});

test('a pattern on which V8 would backtrack for minutes is run by RE2', () => {
  expect(inSteps('a.*a.*a.*b', `aaab${'a'.repeat(5000)}`, 'X')).toBe(`X${'a'.repeat(5000)}`);
});

test('the work can stop after any match, and go on from there', () => {
  const text = 'a-a-';
  const search = (from: number) =>
    text.includes('a', from) ? { start: text.indexOf('a', from), captures: ['a'] } : undefined;
  const step = (progress) => replaceSome(search, { text, template: 'b', mayGoOn: () => false }, progress);
  expect([step(NOT_BEGUN), step(step(NOT_BEGUN)), step(step(step(NOT_BEGUN)))]).toEqual([
    { output: 'b', consumed: 1, next: 1 },
    { output: 'b-b', consumed: 3, next: 3 },
    { output: 'b-b', consumed: 3, next: undefined },
  ]);
});
