import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compilePcre } from '../../src/pattern/pcre.ts';

test('a regex that is decided by its prefix or length gives what the whole regex gives', () => {
  const atom = fc.constantFrom('a', 'b', '/', '\\.', '.', '[ab]', '(a|b/)', '(.*)', '(?:ab)');
  const repeated = fc
    .tuple(atom, fc.constantFrom('', '', '', '?', '*', '+', '*?', '{0}', '{2}'))
    .map((parts) => parts.join(''));
  const source = fc
    .tuple(
      fc.constantFrom('^', '^', '^.*', ''),
      fc.array(repeated, { maxLength: 3 }),
      fc.constantFrom('', '$', '.*', '.*$', '|b', '|b$'),
    )
    .map(([start, atoms, end]) => start + atoms.join('') + end);
  const texts = fc.array(fc.string({ unit: fc.constantFrom('a', 'b', 'A', '/', '.', '\n'), maxLength: 6 }), {
    minLength: 30,
    maxLength: 30,
  });
  fc.assert(
    fc.property(source, fc.boolean(), fc.boolean(), texts, (written, caseless, dotAll, tried) => {
      const ours = compilePcre(written, caseless, dotAll);
      const whole = new RegExp(written, `${caseless ? 'i' : ''}${dotAll ? 's' : ''}`);
      for (const text of tried)
        expect([ours.test(text), ours.exec(text)?.[0]]).toEqual([whole.test(text), whole.exec(text)?.[0]]);
    }),
    { seed: 1, numRuns: 1500 },
  );
});
