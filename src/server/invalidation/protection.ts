// The settings that decide whose pages a farm stores, and who may read them.

import { isRecord, isStringList } from '../../base/json.ts';
import type { FarmConfig } from '../../config/any/model.ts';
import { ruleText } from '../../pattern/rules.ts';

export interface Protection {
  readonly allowAuthorized: boolean;
  readonly sessions: boolean;
  /** The rules of the auth checker's `/filter`, such as `allow glob /club/*`. Empty if no path is checked. */
  readonly checked: readonly string[];
}

const NONE: Protection = { allowAuthorized: false, sessions: false, checked: [] };
const CHECK_ALL = 'allow glob *';

const isAllow = (rule: string): boolean => rule.startsWith('allow ');

function checkedRules({ authChecker }: FarmConfig): string[] {
  if (!authChecker) return [];
  const rules = authChecker.filter?.map(ruleText) ?? [CHECK_ALL];
  // No match means deny, so the rules before the first allow change nothing.
  return rules.some(isAllow) ? rules.slice(rules.findIndex(isAllow)) : [];
}

/** Undefined for a farm that stores only public pages. */
export function protectionOf(farm: FarmConfig): Protection | undefined {
  const protection = {
    allowAuthorized: farm.cache.allowAuthorized,
    sessions: farm.sessionManagement !== undefined,
    checked: checkedRules(farm),
  };
  return isSameProtection(protection, NONE) ? undefined : protection;
}

export function isProtection(value: unknown): value is Protection {
  if (!isRecord(value)) return false;
  return (
    typeof value.allowAuthorized === 'boolean' && typeof value.sessions === 'boolean' && isStringList(value.checked)
  );
}

export function isSameProtection(one = NONE, other = NONE): boolean {
  return (
    one.allowAuthorized === other.allowAuthorized &&
    one.sessions === other.sessions &&
    JSON.stringify(one.checked) === JSON.stringify(other.checked)
  );
}

/**
 * Whether `after` is sure to check every path that `before` did. The last match wins, so that holds if it only adds
 * allow rules and drops deny rules.
 */
function checksNoLess(before: readonly string[], after: readonly string[]): boolean {
  if (before.length === 0 || after.at(-1) === CHECK_ALL) return true;
  let rest = before;
  for (const rule of after) {
    const at = rest.indexOf(rule);
    if (at >= 0 && !rest.slice(0, at).some(isAllow)) rest = rest.slice(at + 1);
    else if (!isAllow(rule)) return false;
  }
  return !rest.some(isAllow);
}

/** Whether a page that was stored for a signed-in visitor under `before` could reach others under `after`. */
export function exposesPages(before = NONE, after = NONE): boolean {
  if (!checksNoLess(before.checked, after.checked)) return true;
  return !after.sessions && (before.sessions || (before.allowAuthorized && !after.allowAuthorized));
}
