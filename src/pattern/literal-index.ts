const GRAM = 4;
/** Below this many rules, trying each is quicker than the index. */
const WORTH_INDEXING = 6;
/** With no more rules than this under a gram, trying them is quicker than first looking for their other literals. */
const FEW_RULES = 4;

/** The last four characters, folded into a small integer without regard to case. */
const nextGram = (gram: number, code: number): number => ((gram << 7) | ((code | 32) & 127)) & 0xfffffff;

function gramsOf(text: string): number[] {
  const grams: number[] = [];
  for (let index = 0, gram = 0; index < text.length; index++) {
    gram = nextGram(gram, text.charCodeAt(index));
    if (index >= GRAM - 1) grams.push(gram);
  }
  return grams;
}

/** Of two ascending lists. */
function union(one: readonly number[], other: readonly number[]): readonly number[] {
  if (one.length === 0 || other.length === 0) return one.length === 0 ? other : one;
  const merged: number[] = [];
  let at = 0;
  for (const rule of other) {
    for (; at < one.length && (one[at] ?? 0) <= rule; at++) if (one[at] !== rule) merged.push(one[at] ?? 0);
    merged.push(rule);
  }
  for (; at < one.length; at++) merged.push(one[at] ?? 0);
  return merged;
}

/**
 * Finds which of many rules could match a text, at a cost that depends on the text and not on their number.
 * Each rule is filed under the rarest four characters of the text that it requires.
 */
export class LiteralIndex {
  private readonly always: number[] = [];
  private readonly filed = new Map<number, number[]>();
  /** A hash table of one bit a slot, which rules out most grams without a look at `filed`. */
  private readonly sieve: Uint8Array;
  private readonly sieveShift: number;

  /** For each rule, the lower-case runs of text that it cannot match without. */
  constructor(private readonly required: readonly (readonly string[])[]) {
    const grams = required.map((runs) => (required.length < WORTH_INDEXING ? [] : runs.flatMap(gramsOf)));
    const counts = new Map<number, number>();
    for (const gram of grams.flat()) counts.set(gram, (counts.get(gram) ?? 0) + 1);
    this.sieveShift = required.length > 100 ? 16 : 22;
    this.sieve = new Uint8Array(2 ** (32 - this.sieveShift));
    for (const [rule, own] of grams.entries()) {
      // Among equals the last, since paths start alike.
      const rarest = own.reduce(
        (best, gram) => ((counts.get(gram) ?? 0) <= (counts.get(best) ?? 0) ? gram : best),
        own[0] ?? -1,
      );
      if (rarest < 0) this.always.push(rule);
      else {
        this.sieve[Math.imul(rarest, 0x9e3779b1) >>> this.sieveShift] = 1;
        if (!this.filed.get(rarest)?.push(rule)) this.filed.set(rarest, [rule]);
      }
    }
  }

  /** The positions of the rules that are worth trying, in order. */
  candidates(text: string): readonly number[] {
    const { sieve, sieveShift, filed } = this;
    let found: readonly number[] = this.always;
    if (filed.size === 0) return found;
    let lower: string | undefined;
    // A long URL could repeat one gram thousands of times.
    const seen = text.length > 256 ? new Set<number>() : undefined;
    for (let index = 0, gram = 0; index < text.length; index++) {
      gram = nextGram(gram, text.charCodeAt(index));
      const rules = sieve[Math.imul(gram, 0x9e3779b1) >>> sieveShift] === 0 ? undefined : filed.get(gram);
      if (!rules || seen?.has(gram)) continue;
      seen?.add(gram);
      if (rules.length > FEW_RULES) lower ??= text.toLowerCase();
      found = union(found, lower === undefined ? rules : this.withLiteralsIn(lower, rules));
    }
    return found;
  }

  private withLiteralsIn(lower: string, rules: readonly number[]): number[] {
    return rules.filter((rule) => this.required[rule]?.every((run) => lower.includes(run)));
  }
}
