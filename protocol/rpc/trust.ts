let authorities: string[] = [];

/** Makes every later connection of this process trust these certificate authorities, beside the public ones. */
export function trustAuthorities(pem: string): void {
  authorities = [pem];
}

export function addedAuthorities(): string[] {
  return authorities;
}
