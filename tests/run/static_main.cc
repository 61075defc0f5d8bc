// A program that is linked statically, and so cannot be managed.

int main() { return 0; }
