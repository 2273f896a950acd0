"""The contract that an equation meets, its checks, and the time grid."""
