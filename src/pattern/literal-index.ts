import { countBy } from '../base/count.ts';

/** Below this many rules, trying each is quicker than the index. */
const WORTH_INDEXING = 6;
/** With no more rules than this under a gram, trying them is quicker than first looking for their other literals. */
const FEW_RULES = 4;
/** A gram is a few consecutive characters. Its length must divide 32, for `nextGram`. */
const SHORT_GRAM = 4;
const LONG_GRAM = 8;
/** In a longer list, most short grams of a URL would have some rule filed under them, so long grams are used too. */
const MANY_RULES = 100;
/** Of the grams under which no rule is filed, at most one in this many passes the sieve. */
const SIEVE_BITS_PER_RULE = 64;
const MIN_SIEVE_BITS = 8192;
/** The rules of further grams are merged all at once, since each merge copies the list so far. */
const SINGLE_MERGES = 4;

/** In a shorter list, trying a rule is quicker than looking for each of its alternatives. */
const WORTH_SPLITTING = 32;

/** Runs of text, in lower case. */
type Runs = readonly string[];

/** The text that a rule cannot match without. */
export interface RequiredText {
  /** Every match holds all of these. */
  readonly literals: Runs;
  /** Every match also holds all of one of these. */
  alternatives?(): readonly Runs[];
}

/** One way in which a rule can match. */
interface Entry {
  readonly rule: number;
  readonly runs: Runs;
}

const mix = (value: number): number => Math.imul(value, 0x9e3779b1);

/**
 * A hash, without regard to case, of the last `32 / shift` characters; earlier ones have been shifted out. Two grams may
 * have the same hash, which only adds candidates.
 */
const nextGram = (gram: number, shift: number, code: number): number => ((gram << shift) + mix((code | 32) & 127)) | 0;

function gramsOf(text: string, length: number): number[] {
  const grams: number[] = [];
  for (let index = 0, gram = 0; index < text.length; index++) {
    gram = nextGram(gram, 32 / length, text.charCodeAt(index));
    if (index >= length - 1) grams.push(gram);
  }
  return grams;
}

/** Of two ascending lists. */
export function union(one: readonly number[], other: readonly number[]): readonly number[] {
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

/** Files the rule of each entry under the rarest gram of the entry's text. */
class GramTable {
  private readonly filed = new Map<number, number[]>();
  /** A hash table of one bit a slot, which rules out most grams without a look at `filed`. */
  private readonly sieve: Int32Array;
  private readonly sieveShift: number;
  private readonly gramShift: number;

  /** The entries must be in the order of their rules, and each must have a run of at least `gramLength` characters. */
  constructor(
    private readonly required: readonly (RequiredText | undefined)[],
    entries: readonly Entry[],
    gramLength: number,
  ) {
    const grams = entries.map(({ runs }) => runs.flatMap((run) => gramsOf(run, gramLength)));
    const counts = new Map<number, number>();
    for (const own of grams) for (const gram of own) counts.set(gram, (counts.get(gram) ?? 0) + 1);
    this.gramShift = 32 / gramLength;
    this.sieveShift = Math.clz32(Math.max(MIN_SIEVE_BITS, entries.length * SIEVE_BITS_PER_RULE) - 1);
    this.sieve = new Int32Array(2 ** (32 - this.sieveShift) / 32);
    for (const [at, { rule }] of entries.entries()) {
      // Among equals the last, since paths start alike.
      const rarest = (grams[at] ?? []).reduce((best, gram) =>
        (counts.get(gram) ?? 0) <= (counts.get(best) ?? 0) ? gram : best,
      );
      const slot = mix(rarest) >>> this.sieveShift;
      this.sieve[slot >>> 5] = (this.sieve[slot >>> 5] ?? 0) | (1 << (slot & 31));
      const rules = this.filed.get(rarest);
      if (!rules) this.filed.set(rarest, [rule]);
      else if (rules.at(-1) !== rule) rules.push(rule);
    }
  }

  /** `others`, and the rules that are filed under a gram of the text, in order. */
  candidatesWith(text: string, others: readonly number[]): readonly number[] {
    const { sieve, sieveShift, gramShift, filed } = this;
    let found = others;
    let merges = 0;
    let unmerged: Set<number> | undefined;
    let lower: string | undefined;
    // A long URL could repeat one gram thousands of times.
    const seen = text.length > 256 ? new Set<number>() : undefined;
    for (let index = 0, gram = 0; index < text.length; index++) {
      gram = nextGram(gram, gramShift, text.charCodeAt(index));
      const slot = mix(gram) >>> sieveShift;
      const rules = ((sieve[slot >>> 5] ?? 0) & (1 << (slot & 31))) === 0 ? undefined : filed.get(gram);
      if (!rules || seen?.has(gram)) continue;
      seen?.add(gram);
      if (rules.length > FEW_RULES) lower ??= text.toLowerCase();
      const likely = lower === undefined ? rules : this.withLiteralsIn(lower, rules);
      if (++merges <= SINGLE_MERGES) found = union(found, likely);
      else {
        unmerged ??= new Set();
        for (const rule of likely) unmerged.add(rule);
      }
    }
    return unmerged ? union(found, [...Int32Array.from(unmerged).sort()]) : found;
  }

  private withLiteralsIn(lower: string, rules: readonly number[]): number[] {
    return rules.filter((rule) => this.required[rule]?.literals.every((run) => lower.includes(run)));
  }
}

/** 0 if the rule must always be tried. */
function gramLengthFor(runs: Runs, ruleCount: number): number {
  const longest = Math.max(0, ...runs.map(({ length }) => length));
  if (ruleCount < WORTH_INDEXING || longest < SHORT_GRAM) return 0;
  return ruleCount > MANY_RULES && longest >= LONG_GRAM ? LONG_GRAM : SHORT_GRAM;
}

const hasGram = (runs: Runs): boolean => runs.some(({ length }) => length >= SHORT_GRAM);

export function alternativesOf(required: RequiredText): readonly Runs[] {
  return required.alternatives?.() ?? [required.literals];
}

/** False if a rule that requires only this would be tried for every text. */
export function isIndexable(required: RequiredText): boolean {
  return hasGram(required.literals) || alternativesOf(required).every(hasGram);
}

/**
 * Finds which of many rules could match a text, at a cost that depends on the text and not on their number.
 */
export class LiteralIndex {
  private readonly always: readonly number[];
  private readonly tables: readonly GramTable[];

  /** A rule that is undefined is never a candidate. */
  constructor(rules: readonly (RequiredText | undefined)[]) {
    const present = rules.filter((required) => required !== undefined);
    const { length: count } = present;
    const countAlike = countBy(present, ({ literals }) => literals.join('\0'));
    // Each alternative is an entry more to build, so they are used only if the text that they share will not do.
    const isSplit = (required: RequiredText): boolean =>
      count >= WORTH_SPLITTING && (!hasGram(required.literals) || countAlike(required) > FEW_RULES);
    const entries = rules.flatMap((required, rule) => {
      const lists = !required ? [] : isSplit(required) ? alternativesOf(required) : [required.literals];
      return lists.map((runs) => ({ rule, runs, gram: gramLengthFor(runs, count) }));
    });
    const entriesWith = (length: number): Entry[] => entries.filter(({ gram }) => gram === length);
    this.always = [...new Set(entriesWith(0).map(({ rule }) => rule))];
    this.tables = [SHORT_GRAM, LONG_GRAM]
      .filter((length) => entries.some(({ gram }) => gram === length))
      .map((length) => new GramTable(rules, entriesWith(length), length));
  }

  /** The positions of the rules that are worth trying, in order. */
  candidates(text: string): readonly number[] {
    let found = this.always;
    for (const table of this.tables) found = table.candidatesWith(text, found);
    return found;
  }
}
